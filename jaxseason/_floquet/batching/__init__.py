"""Points side by side, and loops that run on NumPy or under a trace."""
