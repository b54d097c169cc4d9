"""Wavelet transforms, and what the models that read their components share."""
