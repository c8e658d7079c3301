"""What a result records of how it was made, and its NetCDF and CSV files."""
