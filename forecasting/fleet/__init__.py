"""A study's series in partitions, which are the unit of work from reading to scores."""
