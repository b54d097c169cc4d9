"""The table `[events]` of a study: reading it, learning an effect from earlier events, and suggesting new rows."""
