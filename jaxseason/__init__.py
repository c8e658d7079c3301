"""The true R0 of seasonal epidemic models, with its error and exact gradient."""

import lazy_loader as _lazy_loader

from jaxseason._version import __version__ as __version__

# The public names are listed in __init__.pyi. Each loads on first use, so `--help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
