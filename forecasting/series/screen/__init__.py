"""Which readings can't be trusted, and which changes last. Start at `screened`."""
