"""Where slabs live and who runs them: memory, disk or Dask."""
