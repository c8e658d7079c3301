"""Perron roots, irreducible blocks, the root search and Arnoldi's method. None of it knows a model."""
