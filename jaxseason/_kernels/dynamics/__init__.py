"""Integrating the full, nonlinear system."""
