"""The device's back end: whole programs on arrays that stay there, between which the host only counts."""
