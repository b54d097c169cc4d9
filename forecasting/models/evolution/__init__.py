"""Evolutionary optimizers over one compiled loop, and the network error that they usually minimise.

`loop.evolve` takes any `loop.Objective`, so the optimizers also serve for other problems.
"""
