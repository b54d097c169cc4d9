"""Multiplicative sparse-lag SARIMA, by conditional maximum likelihood."""
