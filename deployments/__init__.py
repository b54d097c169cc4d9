"""Schedules, cluster profiles and container files."""
