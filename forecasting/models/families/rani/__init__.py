"""Rani et al. (2024): sparse SARIMA and radial basis function networks."""
