"""Many points from plain Python: coarse to fine where they form a grid, and like with like elsewhere."""
