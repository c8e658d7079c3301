"""R0 as a function of a few parameters, for searches that ask again and again."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxseason._execution.engine import Engine
from jaxseason._floquet.request import Quantity
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.status import Status
from jaxseason._sweep.cautions import reachable_rtol, warn_of_rounded_constants
from jaxseason._sweep.remarks import Remarker
from jaxseason._tracing.binding import bind
from jaxseason._tracing.clocks import require_no_clock


class Probe:
    """One compilation serves every call, and is that of a sweep over the same parameters."""

    def __init__(self, model: Model, params: Params | None, first: Mapping[str, float], rtol: float) -> None:
        values = overridden(model, params) | dict(first)
        with jax.enable_x64(True):
            self.rtol = reachable_rtol(model, rtol, "")
            system, inputs = bind(model, values)
            require_no_clock(system, inputs, first)
            warn_of_rounded_constants(model, values, system, inputs, self.rtol)
        self._engine = Engine(system, inputs, Quantity.R0, self.rtol)
        # A search for a threshold may well pass through extinction.
        self._remarker = Remarker(model, self._engine, {"extinct"})

    def __call__(self, points: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """R0 and its status, in the shape to which the parameters' values broadcast."""
        arrays = np.broadcast_arrays(*points.values())
        swept = {name: np.array(values, float).ravel() for name, values in zip(points, arrays, strict=True)}
        result = self._engine.run(swept, arrays[0].size)
        value, closed, remarks = map(np.asarray, (result.value, result.closed, result.remarks))
        self._remarker.read(value, closed, remarks, lambda k: {name: x[k] for name, x in swept.items()})
        return np.reshape(result.value, arrays[0].shape), np.reshape(result.status, arrays[0].shape)


def flags(status: np.ndarray) -> str:
    """The count of each status that is not 0: "3 no_orbit, 1 not_finite"."""
    counts = Counter(status[status != Status.OK].tolist())
    return ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in counts.most_common())


def commonest_cause(status: np.ndarray) -> str:
    return Status(int(np.bincount(status[status != Status.OK]).argmax())).message
