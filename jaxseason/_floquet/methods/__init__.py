"""Discretisations: meshes of one period, and the period maps on them."""
