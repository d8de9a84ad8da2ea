"""Where a study runs: local workers, batch jobs, or a Dask cluster that is already there."""
