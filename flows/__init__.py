"""Prefect flows, and the runtime that they run in."""
