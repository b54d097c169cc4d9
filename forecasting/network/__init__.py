"""A network's structure and limits: the hierarchy of its series, their sums and reconciliation, and their ratings."""
