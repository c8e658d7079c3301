"""What can be told of each point of a delayed model before any integration."""

import dataclasses
from typing import NamedTuple

from jaxseason._floquet import lanes
from jaxseason._floquet.batch import Batch
from jaxseason._floquet.delayed.equations import is_orbit_delayed, undelayed
from jaxseason._floquet.delayed.features import closing_in
from jaxseason._floquet.delayed.lags import Lags, rough_times, survey_lags
from jaxseason._floquet.loops import unshared
from jaxseason._floquet.mesh import EvenMesh, even_mesh
from jaxseason._floquet.problem import Problem, pose
from jaxseason._floquet.request import Quantity, Request
from jaxseason._floquet.shapes import Array, Integers, Mask, Reals, Vector, host
from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status

_FEWEST_STEPS, MOST_FIRST_STEPS = 8, 1024
_LONGEST_MEMORY = 100  # periods
LONGEST_STEP = 3.0  # times the fastest rate


class Delayed(NamedTuple):
    batch: Batch
    plain: Problem  # of the same points, with the present in place of each past
    lags: Lags

    @property
    def status(self) -> Integers:
        """NOT_DONE where nothing is wrong."""
        own, period = self.plain.status, self.plain.period
        too_long = (self.memory > _LONGEST_MEMORY * period) | lanes.anywhere(
            self.lags.longest * lanes.epsilon() ** 0.5 > period  # rounding would shift its season
        )
        faults: list[tuple[Mask, int | Integers]] = [
            ((own == Status.MISSING_INPUT) | (own == Status.BAD_SETUP), own),
            (self.lags.status != Status.NOT_DONE, self.lags.status),
            ((own == Status.NOT_DONE) & too_long, Status.TOLERANCE_NOT_MET),
        ]
        return lanes.first_of(faults, own)

    @property
    def folds(self) -> Array:
        """See `Infected`."""
        return (self.lags.shortest // self.plain.period).astype(int)

    @property
    def infected_memory(self) -> Reals:
        """The length of their history."""
        return lanes.largest(self.lags.longest - self.lags.shortest // self.plain.period * self.plain.period)

    @property
    def orbit_memory(self) -> Reals:
        return lanes.largest(self.lags.longest) * is_orbit_delayed(self.batch.code)

    @property
    def memory(self) -> Reals:
        return host.maximum(self.infected_memory, self.orbit_memory)

    @property
    def steps_needed(self) -> Reals:
        """Those of the coarsest mesh that is worth trying."""
        plain = self.plain
        needed = plain.period * host.fmax(
            plain.fastest_rate / LONGEST_STEP, 1 / plain.breakpoints.longest_step
        )
        return host.fmin(host.fmax(needed, _FEWEST_STEPS), MOST_FIRST_STEPS)

    def first_mesh(self, steps: float | Reals, crossings: Vector | None = None) -> EvenMesh:
        """`crossings` are the times at which the orbit turns a switch, or else the period."""
        own, period = self.plain.breakpoints.edges, self.plain.period
        if crossings is None or not (count := (crossings < period).sum(0).max()):
            edges = rough_times(own, self.batch, self.lags)
        else:
            own = host.sort(host.concatenate([unshared(own) + 0 * period, crossings[:count]]), axis=0)
            edges = [rough_times(own, self.batch, self.lags), closing_in(crossings[:count], period)]
            edges = host.sort(host.concatenate(edges), axis=0)
        return even_mesh(edges, host.full(unshared(edges).shape[1], steps))


def pose_delayed(request: Request, batch: Batch) -> Delayed:
    if request.solver is not None:
        raise ModelError("A diffrax solver cannot take the delays of `js.past`. Leave `solver` out.")
    if request.quantity is Quantity.OUTBREAK or batch.system.question.resident:
        what = "An invasion number" if batch.system.question.resident else "The chance of an outbreak"
        raise ModelError(f"{what} is not available with the delays of `js.past`. Use a chain of stages.")
    rtol, cured = request.rtol, request.cured
    batch = dataclasses.replace(batch, executor=batch.executor.for_costly_lanes())
    plain = pose(undelayed(batch), rtol, cured=cured)
    if not plain.breakpoints.complete.all():
        plain = pose(undelayed(batch), rtol, roomy=True, cured=cured)
    return Delayed(batch, plain, survey_lags(batch, rtol))
