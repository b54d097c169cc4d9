"""Evolutionary optimizers over one compiled loop, and the network error that they usually minimise."""
