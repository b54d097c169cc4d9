"""Saroha et al. (2021): small nets on lags and wavelet packets."""
