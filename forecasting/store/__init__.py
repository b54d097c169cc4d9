"""Runs, chunks and fitted models on any fsspec file system."""
