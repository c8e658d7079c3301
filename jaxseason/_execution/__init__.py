"""Where the numerics run: blocks, threads, devices, Dask workers and the Zarr store."""
