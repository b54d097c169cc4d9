"""A study's series in groups, which are the unit of work from reading to scores."""
