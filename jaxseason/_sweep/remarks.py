"""The warnings that follow from what the engine has found at some points."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np

from jaxseason._execution.call import Call
from jaxseason._execution.engine import single_point
from jaxseason._floquet import Batch, Remark, later_change, missed_populations
from jaxseason._model.errors import warn
from jaxseason._sweep.cautions import warn_of_closed_population

Point = Mapping[str, object]  # the swept parameters, with a last axis of one point


@dataclasses.dataclass
class Remarker:
    """Gives each warning at most once, for all the runs of one call."""

    call: Call
    given: set[str] = dataclasses.field(default_factory=set)

    def read(
        self,
        value: np.ndarray,
        closed: np.ndarray,
        remarks: np.ndarray,
        point_at: Callable[[np.ndarray], Point],
    ) -> None:
        """`value` is NaN where a point has failed."""
        if not (closed.any() or remarks.any()):
            return
        suspects: dict[str, tuple[np.ndarray, Callable[[Point, float, int], bool]]] = dict(
            closed=(closed & (value > 0), self._closed),
            change=((remarks & Remark.OPEN_ENDED.value > 0) & np.isfinite(value), self._later_change),
            extinct=((remarks >= Remark.EXTINCT.value) & (value == 0), self._extinction),
        )
        for kind, (mask, check) in suspects.items():
            if kind not in self.given and len(found := np.flatnonzero(mask)):
                some = np.unique(found[[0, len(found) // 2, -1]])
                with jax.enable_x64(self.call.float64):
                    if any(check(point_at(np.array([k])), value[k], remarks[k]) for k in some):
                        self.given.add(kind)

    def _closed(self, point: Point, value: float, _: int) -> bool:
        warn_of_closed_population(self.call, point, value)
        return True

    def _later_change(self, point: Point, _: float, __: int) -> bool:
        time = later_change(self._batch(point), self.call.request.rtol)
        if time is not None:
            when = np.format_float_positional(time, 5, fractional=False, trim="-")
            warn(
                f"The field changes at t = {when}{' at some points' * bool(point)}, after its first period. "
                "The result is that of the first period, before the change. For the one after it, make the "
                "change hold from t = 0."
            )
        return time is not None

    def _extinction(self, point: Point, _: float, remarks: int) -> bool:
        if names := missed_populations(self._batch(point), int(remarks)):
            warn(
                f"{self.call.model._question.label} is 0{' at some points' * bool(point)}, because the "
                f"population {' and '.join(names)} dies out even without disease. If it should persist, "
                "check its births and deaths."
            )
        return bool(names)

    def _batch(self, point: Point) -> Batch:
        inputs = self.call.inputs
        params = inputs.params | jax.tree.map(lambda x: x[..., 0], dict(point))
        return single_point(
            self.call.system.undelayed, inputs._replace(params=params), self.call.request.device
        )
