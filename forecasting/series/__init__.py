"""A series, its clock, calendar and grid, and how its gaps are filled: all that a model may know of data."""
