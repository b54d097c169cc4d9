"""Which columns hold the load and the series' names, and which rows are data."""
