"""Fitting a model to reported cases, and reading their tables."""
