"""A model's equations, F and V as formulas. Only `verb` may be imported where SymPy is not installed."""
