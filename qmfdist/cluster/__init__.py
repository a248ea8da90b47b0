"""Where functions run: a Dask cluster, local worker processes, and a sandbox beside each worker."""
