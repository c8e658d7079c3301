"""R0 and the growth rate from a forecast, by carrying one vector round the period.

The forecast gives the orbit, the Perron vector x and, for R0, the root. One period map of the linearised
system tests all three: the orbit must return, and the Collatz–Wielandt bounds on W x / x must close in on ρ.
After a near miss the corrected forecast gets another period. The signs of F and V are watched on the way.
"""

import abc
import dataclasses
from typing import NamedTuple

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import iterate, namespace, where_needed
from jaxseason._floquet.batching.shapes import Array, Gradients, Index, Mask, Matrix, Reals, Vector, host
from jaxseason._floquet.methods import explicit_kernels
from jaxseason._floquet.methods.adjoint import Objective
from jaxseason._floquet.methods.discretisation import Along
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.mesh import UniformMesh
from jaxseason._floquet.quantities.gradient import Gathered, as_gradients_see_it, whole_gradients
from jaxseason._floquet.quantities.multiplier import Multiplier, collatz_wielandt, perron_floor
from jaxseason._floquet.quantities.quantity import (
    NEAR_MISS,
    Corrected,
    Forecast,
    Gradient,
    OnMesh,
    no_gradients,
)
from jaxseason._floquet.quantities.thresholds import (
    LEAST_GROWTH,
    Averaged,
    Growth,
    Reproduction,
    Spectral,
    Threshold,
)
from jaxseason._floquet.spectral.perron import shares

_MOST_PERIODS = 4
_SPARE_LEVELS = 2
_ORBIT_WEIGHT = 2  # an elasticity of F by the orbit that is seldom exceeded


class _Attempt(NamedTuple):
    """The forecast's parts that one period corrects."""

    value: Reals
    y: Vector
    log_right: Vector


class _Tried(NamedTuple):
    tried: _Attempt
    better: _Attempt
    departure: Reals


class _Setting(NamedTuple):
    batch: Batch
    mesh: UniformMesh
    period: Reals
    response: Matrix  # of the orbit
    slope: Reals  # of ln ρ by ln λ
    chord: Reals  # see `Root`
    weights: Vector  # the left Perron vector times the right
    room: Reals


class _Verdict(NamedTuple):
    """Of one period, with the orbit taken as right. All but the first are relative to the value's unit."""

    value: Reals
    error: Reals
    miss: Reals  # of the forecast
    elasticity: Reals | float  # by F


class ByOneVector(Threshold[UniformMesh, UniformMesh]):
    """A forecast's `smooth` is ln x, and for a gradient also ln of the left vector, and `closing`."""

    @abc.abstractmethod
    def _log_divisor(self, value: Reals) -> Reals:
        """ln λ, for a forecast value."""

    @abc.abstractmethod
    def _judged(self, setting: _Setting, value: Reals, log_radius: Reals, spread: Reals) -> _Verdict: ...

    def summary(self, found: Spectral, gradient: Gradient) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        xp = namespace(found.value)
        perron = found.multiplier.perron
        right, left = (xp.maximum(x, perron_floor() / 4) for x in (perron.right, perron.left))
        adjoint = (xp.log(left), gradient.closing) if self.wrt else ()
        return (xp.log(right), *adjoint), (found.root.slope, found.root.chord, left * right)

    def _iterated(self, here: OnMesh[UniformMesh], forecast: Forecast, room: Reals, wanted: Mask) -> _Tried:
        xp, (batch, mesh, y) = here.problem.batch.xp, here.along
        slope, chord, weights = forecast.rough
        setting = _Setting(
            batch, mesh, here.problem.period, here.orbit.damped_response, slope, chord, weights, room
        )
        first = _Attempt(forecast.value, y, forecast.smooth[0])
        return iterate(self._one_period, setting, _Tried(first, first, xp.full_like(room, xp.inf)), wanted)

    def _one_period(self, setting: _Setting, last: _Tried, _: Mask, turn: Index) -> tuple[_Tried, Mask]:
        xp = setting.batch.xp
        tried, u = last.better, self._log_divisor(last.better.value)
        along, x = Along(setting.batch, setting.mesh, tried.y), shares(xp.exp(tried.log_right))
        later = explicit_kernels.propagate(*along, x, xp.exp(-u), watched=self.corrects_orbit)
        log_radius, spread = collatz_wielandt(along, u, x, later.x, setting.weights / x)
        value, error, miss, elasticity = self._judged(setting, tried.value, log_radius, spread)
        newton = lanes.apply(setting.response, later.y - tried.y)
        of_orbit = _ORBIT_WEIGHT * lanes.distance(newton, tried.y, later.y)
        is_near = later.sound & (miss + of_orbit < max(NEAR_MISS, self.rtol))
        departure = xp.where(is_near, error + elasticity * of_orbit, xp.inf)
        log_right = xp.log(shares(later.x * xp.exp(-log_radius) + perron_floor()))
        promising = (departure > setting.room) & (setting.room > 0) & (departure < last.departure / 4)
        return _Tried(tried, _Attempt(value, tried.y + newton, log_right), departure), promising & (
            turn + 1 < _MOST_PERIODS
        )

    @staticmethod
    def _improved(forecast: Forecast, better: _Attempt) -> Forecast:
        return forecast._replace(value=better.value, smooth=(better.log_right, *forecast.smooth[1:]))


@dataclasses.dataclass(frozen=True)
class PredictedGrowth(ByOneVector, Growth[UniformMesh, UniformMesh]):
    leads: bool = True  # no quantity before it has tested the signs and the orbit

    @property
    def corrects_orbit(self) -> bool:
        return self.leads and not self.wrt

    @property
    def spare_levels(self) -> int:
        """Near 0 a growth rate needs twice the steps, which the rest of a grid should not pay for."""
        return 0 if self.wrt else _SPARE_LEVELS

    def _log_divisor(self, value: Reals) -> Reals:
        return namespace(value).zeros_like(value)

    def _judged(self, setting: _Setting, value: Reals, log_radius: Reals, spread: Reals) -> _Verdict:
        xp, miss = setting.batch.xp, abs(log_radius - value * setting.period) + spread
        size = xp.maximum(abs(log_radius), LEAST_GROWTH)
        elasticity = xp.fmax(-setting.slope / size, 1)
        return _Verdict(log_radius / setting.period, spread / size, miss / size, elasticity)

    def corrected(
        self, here: OnMesh[UniformMesh], forecast: Forecast, room: Reals, wanted: Mask
    ) -> Corrected:
        if self.wrt:
            return super().corrected(here, forecast, room, wanted)
        _, better, departure = self._iterated(here, forecast, room, wanted)
        unit = here.problem.batch.xp.maximum(abs(better.value), LEAST_GROWTH / here.problem.period)
        return Corrected(self._improved(forecast, better), departure, unit, better.y, ())


class PredictedReproduction(ByOneVector, Reproduction[UniformMesh, UniformMesh]):
    @property
    def corrects_orbit(self) -> bool:
        return True

    def _log_divisor(self, value: Reals) -> Reals:
        return value

    def _judged(self, setting: _Setting, value: Reals, log_radius: Reals, spread: Reals) -> _Verdict:
        distance = (abs(log_radius) + spread) / -setting.chord
        return _Verdict(value - log_radius / setting.slope, distance, distance, 1.0)

    def corrected(
        self, here: OnMesh[UniformMesh], forecast: Forecast, room: Reals, wanted: Mask
    ) -> Corrected:
        xp = here.problem.batch.xp
        tried, better, departure = self._iterated(here, forecast, room, wanted)
        gradient = no_gradients(here.problem.batch, self.wrt)
        if self.wrt:
            at = (
                here._replace(orbit=here.orbit._replace(y=tried.y)),
                self._improved(forecast, tried._replace(value=better.value)),
            )
            good = departure <= room
            gradient, good = where_needed(
                good, lambda context, _: self._by_one_adjoint(*context), at, (gradient, good)
            )
            departure = xp.where(good, departure, xp.inf)
        return Corrected(
            self._improved(forecast, better), departure, xp.exp(better.value), better.y, gradient
        )

    def _by_one_adjoint(self, here: OnMesh[UniformMesh], forecast: Forecast) -> tuple[Gradients, Mask]:
        """The gradient by one adjoint period map, and whether the forecast cotangents came back unchanged."""
        xp = here.problem.batch.xp
        problem, orbit, one = here.problem, here.orbit, xp.ones_like(forecast.value)
        (log_right, log_left, closing), chord = forecast.smooth, forecast.rough[1]
        left, right = xp.exp(log_left), shares(xp.exp(log_right))
        left /= lanes.total(left * right)
        aim = Objective(xp.exp(-forecast.value), one, left, right, problem.period, one < 0)
        y, response = as_gradients_see_it(problem, orbit)
        back = explicit_kernels.adjoint(problem.batch, here.along.mesh, Static(self.wrt), aim, y, closing)
        per_root = back.infection * aim.infection
        departure = lanes.total(abs(back.x - left) * right) / xp.minimum(-chord, 1)
        if linearised.is_seasonal(problem.batch):
            missed = lanes.apply(lanes.transposed(response), back.y - closing)
            departure += xp.where(orbit.closed, xp.inf, lanes.total(abs(missed * y)) / per_root)
            gradients = back.gradients
        else:
            gathered = Gathered(back.y, back.gradients, back.infection, endless=())
            gradients = whole_gradients(self.wrt, problem, orbit, gathered, 0 * one, per_root)
        return tuple(x / (aim.infection * per_root) for x in gradients), departure <= 3 * self.rtol

    def shift_on(self, along: Along[UniformMesh], forecast: Forecast) -> Reals:
        """Of ln R0 on another mesh. What the first period does to the orbit shows only in the second."""
        (slope, _, weights), right = forecast.rough, shares(host.exp(forecast.smooth[0]))
        y, x = along.y, right
        for _ in range(2):
            y, moved = explicit_kernels.propagate(along.batch, along.mesh, y, x, host.exp(-forecast.value))[
                :2
            ]
            x = shares(moved)
        return host.log(lanes.total(weights * moved / right)) / slope


class FollowingAveraged(Averaged[UniformMesh, UniformMesh]):
    """The averaged R0 beside R0, whose own estimate tests the signs of F and V."""

    def _from_means(self, context: tuple[Along[UniformMesh], Reals, Multiplier], _: Mask) -> Spectral:
        along, period, multiplier = context
        return self._of_means(explicit_kernels.unwatched_averages(*along), period, multiplier)
