"""R0 as a function of a few parameters, for searches that ask again and again."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxseason._floquet import Output, Request
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.status import Status
from jaxseason._sweep.preparation import prepare
from jaxseason._sweep.remarks import Remarker


class Probe:
    """One compilation serves every call, and is that of a sweep over the same parameters."""

    def __init__(
        self, model: Model, params: Params | None, first: Mapping[str, float], rtol: float, device: str | None
    ) -> None:
        values = overridden(model, params) | dict(first)
        self._call = prepare(
            model, values, Request((Output.R0,), rtol, device=device, job_size=1), varied=first
        )
        self.rtol = self._call.request.rtol
        # A search for a threshold may well pass through extinction.
        self._remarker = Remarker(self._call, {"extinct"})

    def __call__(self, points: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """R0 and its status, in the shape to which the parameters' values broadcast."""
        arrays = np.broadcast_arrays(*points.values())
        swept = {name: np.array(values, float).ravel() for name, values in zip(points, arrays, strict=True)}
        [result] = self._call.run(swept, arrays[0].size)
        value, closed, remarks = map(np.asarray, (result.value, result.closed, result.remarks))
        self._remarker.read(value, closed, remarks, lambda k: {name: x[k] for name, x in swept.items()})
        return np.reshape(result.value, arrays[0].shape), np.reshape(result.status, arrays[0].shape)


def flags(status: np.ndarray) -> str:
    """The count of each status that is not 0: "3 no_orbit, 1 not_finite"."""
    counts = Counter(status[status != Status.OK].tolist())
    return ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in counts.most_common())


def commonest_cause(status: np.ndarray) -> str:
    return Status(int(np.bincount(status[status != Status.OK]).argmax())).message
