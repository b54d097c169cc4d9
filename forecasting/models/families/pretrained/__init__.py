"""Models whose weights were trained by others on many time series, and which need no fit."""
