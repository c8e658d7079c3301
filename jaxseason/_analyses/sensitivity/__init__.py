"""Which parameter matters, how much, and when."""
