"""Metrics, combinations, intervals, significance tests and tables."""
