"""Getting a Dask client: here, on SLURM, or attached to a running cluster."""
