"""The benchmarks that need no fit."""
