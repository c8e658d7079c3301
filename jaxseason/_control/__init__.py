"""Optimal control, and the comparison of strategies."""
