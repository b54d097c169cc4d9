"""Forecasts made from other forecasts and their past errors: combinations, quantiles and peaks."""
