"""From files to series, through `sources`, `tables`, `stamps`, `columns` and `merging`. Start at `read`."""
