"""Shakya and Jain (2024): a net on the weather, with and without wavelets."""
