"""The studies of the catalogue's papers, redone with the true R0. Run `python -m experiments`."""
