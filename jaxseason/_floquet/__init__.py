"""The numerics of R0, with no xarray, files or printing."""
