"""Live forecasts: from a `request`, one `run` goes through `publish`, `monitor` and `prune`."""
