"""Plots of results. Each takes a result and `ax`, and returns the axes that it drew on."""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
