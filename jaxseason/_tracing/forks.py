"""Refusing to run in a forked process. It inherits JAX's locks but not its threads, and would hang."""

import functools
import os

from jaxseason._model.errors import ModelError


@functools.cache
def _first_process() -> int:
    return os.getpid()


def require_unforked() -> None:
    if _first_process() != os.getpid():
        raise ModelError(
            "This process was forked after jaxseason had run, and JAX would hang in it. Spawn the processes "
            'instead, as with multiprocessing.get_context("spawn").Pool(). Or use js.sweep, which uses every '
            "core by itself."
        )
