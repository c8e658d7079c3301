"""The times at which a first case appears."""

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxseason._execution.call import Call
from jaxseason._model.errors import ModelError

_MOST_TIMES = 10_000
_ROOM = (512, _MOST_TIMES)  # for times. A kernel is compiled for each


def checked_times(times: ArrayLike) -> NDArray[np.float64]:
    try:
        given = np.atleast_1d(times)
    except ValueError:
        given = np.zeros(0)
    if not (given.dtype.kind in "iuf" and given.ndim == 1 and given.size and np.isfinite(given).all()):
        raise ModelError("times must be a list of finite numbers, such as numpy.arange(365).")
    if given.size > _MOST_TIMES:
        raise ModelError(f"There are {given.size:,} times; the limit is {_MOST_TIMES:,}. Use fewer.")
    return given.astype(float)


def at_times(call: Call, times: NDArray[np.float64]) -> tuple[Call, float]:
    """The call for first cases at these times, and perhaps at more after them; and the period."""
    with jax.enable_x64(True):
        period = float(call.system.period(call.inputs))
    with np.errstate(invalid="ignore"):  # the call itself refuses such a period
        phases = np.resize(times % (period or 1.0), next(room for room in _ROOM if room >= len(times)))
    return call.asking(times=tuple(phases)), period
