"""What flows run in: a Prefect server and a Dask cluster."""
