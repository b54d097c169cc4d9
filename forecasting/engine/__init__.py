"""A `plan` of `chunks`, the `backlog` that a store lacks, `fitting` them, and `assemble` for a series' forecasts."""
