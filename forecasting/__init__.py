"""The forecasting library. It imports neither Prefect nor Dask."""

__version__ = "0.1.0"
