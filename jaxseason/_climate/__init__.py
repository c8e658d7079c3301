"""Climate records, mean years, gridded climatologies and maps of R0."""
