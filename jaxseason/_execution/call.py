"""A prepared call: a model that has been read, and all that is asked of it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import jax
import numpy as np

from jaxseason._execution.engine import Swept, run
from jaxseason._floquet import Request, Results
from jaxseason._grid.work import Report
from jaxseason._model.model import Model, Params
from jaxseason._tracing.binding import bind
from jaxseason._tracing.system import Inputs, System


@dataclasses.dataclass(frozen=True)
class Call:
    """It can be run on any values of the swept parameters. It pickles without its code, and is read anew."""

    model: Model
    params: Params | None  # with a first value for each swept parameter, which sets its shape
    system: System
    inputs: Inputs
    request: Request

    @property
    def float64(self) -> bool:
        return Swept(self.system, self.inputs).float64

    @property
    def leaf_names(self) -> list[str | None]:
        """The parameter that each leaf of the inputs belongs to."""
        paths = [path for path, _ in jax.tree.flatten_with_path(self.inputs)[0]]
        return [path[1].key if path[0].name == "params" else None for path in paths]

    @property
    def gradients(self) -> tuple[str, ...]:
        """The parameters by which the first output is differentiated."""
        return tuple(str(self.leaf_names[k]) for k in self.request.wrt)

    def asking(self, **changes: object) -> Self:
        """With these fields of the request changed."""
        return dataclasses.replace(self, request=dataclasses.replace(self.request, **changes))  # type: ignore[arg-type]

    def run(
        self,
        swept: Mapping[str, object] | None = None,
        shape: int | Sequence[int] = 1,
        report: Report = lambda *_: None,
    ) -> Results:
        """NumPy results. The points fill `shape` in C order.

        The leaves of `swept` have a last axis of points, or last axes that broadcast to the shape.
        """
        inputs, varying, axes = self.inputs, tuple[int, ...](), tuple(np.atleast_1d(shape).tolist())

        def in_shape(one: np.ndarray, many: np.ndarray) -> np.ndarray:
            return many if many.ndim == one.ndim + len(axes) else many.reshape(*one.shape, *axes)

        if swept:
            shaped = {name: jax.tree.map(in_shape, inputs.params[name], x) for name, x in swept.items()}
            inputs = inputs._replace(params=inputs.params | shaped)
            varying = tuple(k for k, name in enumerate(self.leaf_names) if name in swept)
        # Kernels are compiled for the leaves in rising order, whatever order the user gave.
        wrt = tuple(sorted(self.request.wrt))
        points = Swept(self.system, inputs, varying, axes)
        first, *others = run(dataclasses.replace(self.request, wrt=wrt), points, report)
        return first._replace(gradient=tuple(first.gradient[wrt.index(k)] for k in self.request.wrt)), *others

    def __reduce__(self) -> tuple:
        return _read_anew, (self.model, self.params, self.request, self.float64)


def _read_anew(model: Model, params: Params | None, request: Request, float64: bool) -> Call:
    with jax.enable_x64(float64):
        return Call(model, params, *bind(model, params), request)
