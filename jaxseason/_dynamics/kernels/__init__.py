"""The compiled part of a simulation: pure JAX, with no xarray, files or printing."""
