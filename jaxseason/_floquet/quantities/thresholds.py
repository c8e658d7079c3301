"""R0, the averaged R0 and the growth rate of a model without delays.

With W(λ) the monodromy matrix of x' = (F/λ − V) x over the period T (Bacaër & Guernaoui 2006, J. Math. Biol.
53:421; Wang & Zhao 2008, J. Dyn. Differ. Equ. 20:699):

    R0 is the λ at which ρ(W(λ)) = 1;    the growth rate is ln ρ(W(1)) / T;    the averaged R0 is ρ(⟨F⟩⟨V⟩⁻¹).
"""

import abc
import dataclasses
import functools
from typing import Generic, NamedTuple

import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import Batch, Static
from jaxseason._floquet.batching.loops import choose, namespace, where_needed
from jaxseason._floquet.batching.shapes import Array, Integers, Mask, Reals
from jaxseason._floquet.methods.adjoint import SLOW_PACE, Objective
from jaxseason._floquet.methods.averages import Averages
from jaxseason._floquet.methods.discretisation import (
    Along,
    CourseKind,
    Direction,
    MatrixDiscretisation,
    MeshKind,
    RungeKutta,
)
from jaxseason._floquet.methods.features import may_have_features
from jaxseason._floquet.problem import linearised
from jaxseason._floquet.problem.mesh import ERROR_RATIO
from jaxseason._floquet.problem.populations import scaled_entries
from jaxseason._floquet.quantities.gradient import Aim, implicit_gradient
from jaxseason._floquet.quantities.multiplier import (
    Multiplier,
    blank_multiplier,
    multiplier_at,
    on_finer_mesh,
    rise,
)
from jaxseason._floquet.quantities.quantity import ErrorBudget, Gradient, OnMesh, Quantity, Trend
from jaxseason._floquet.spectral import blocks
from jaxseason._floquet.spectral.next_generation import averaged_r0
from jaxseason._floquet.spectral.perron import Perron, shares
from jaxseason._floquet.spectral.root import (
    FARTHEST_ROOT,
    FoundRoot,
    Root,
    find_root,
    first_root,
    without_a_root,
)
from jaxseason._model.status import Status

LOOSEST_GOAL = 1e-3
FIRST_GOAL = 1e-4  # tight enough that the next mesh's shift shows the mesh's error alone
_SEARCH_SHARE, _SEARCH_SHARE_OF_A_NODE = 0.1, 0.02  # of rtol, for the root
# A change this large after so many adaptive meshes has the irreducible blocks taken apart.
_STUCK, _MESHES_BEFORE_STUCK = 1e-2, 4
_SURELY_FADING = 0.01  # the share of a population that is left after a period
LEAST_GROWTH = 0.1  # in a period. The error of a smaller growth rate is relative to this


def growth_leniency(rate: Reals, period: Reals) -> Reals:
    return namespace(rate).maximum(abs(rate) * period / LEAST_GROWTH, 1)


class Spectral(NamedTuple):
    """The estimate of all three."""

    value: Reals
    status: Integers
    unit: Reals
    slack: Reals  # the relative size of the root search's last step
    rounding: Reals
    sensitivity: Reals  # the relative error of the value for each unit of error in ln ρ
    multiplier: Multiplier
    root: Root
    means: Averages
    log_survival: Reals  # ln ρ without new infections, where the means leave its sign in doubt; else NaN


@dataclasses.dataclass(frozen=True)
class Threshold(Quantity[MeshKind, Spectral], Generic[MeshKind, CourseKind]):
    """What the three share."""

    method: MatrixDiscretisation[MeshKind, CourseKind]
    by_vectors: bool = False  # see `multiplier`
    for_neighbours: bool = False  # its third mesh is to give forecasts

    def blank(self, batch: Batch) -> Spectral:
        xp, size = batch.xp, batch.system.size(batch.system.infected)
        nan, square = xp.full(batch.lanes, xp.nan), xp.zeros((size, size, batch.lanes))
        status = xp.full(batch.lanes, Status.NOT_DONE, int)
        means = Averages(square, square, status, square if batch.system.pulses else None)
        multiplier = blank_multiplier(batch, self.by_vectors, self.for_neighbours)
        return Spectral(nan, status, nan, nan, nan, nan, multiplier, Root(*[nan] * 5), means, nan)

    def uncertainty(self, here: OnMesh[MeshKind], now: Spectral, before: Spectral) -> ErrorBudget:
        xp, perron = here.problem.batch.xp, now.multiplier.perron
        of_steps = 2 * lanes.epsilon() * xp.sqrt(here.along.mesh.lane_steps) * now.sensitivity
        gained = rise(perron.log_diagonal, before.multiplier.perron.log_diagonal)
        overtaking = (gained > perron.gap / 2) & (now.sensitivity > 0)
        return self._uncertainty(now.rounding + here.orbit.error + of_steps)._replace(
            slack=now.slack,
            residual=now.multiplier.spread * now.sensitivity,
            rival=xp.where(overtaking, gained * now.sensitivity, 0.0),
            exact=self.logarithmic and self.method.adaptive and (now.value == 0) & _surely_extinct(here),
            sensitivity=now.sensitivity,
        )

    @abc.abstractmethod
    def _infection(self, found: Spectral) -> Reals:
        """The factor on F in the equation that gave the value."""

    def direction(self, found: Spectral, trend: Trend) -> Direction:
        xp, followed = namespace(found.value), (found.status == Status.OK) & (found.sensitivity > 0)
        stuck = (
            (trend.meshes >= _MESHES_BEFORE_STUCK)
            & (trend.change > _STUCK)
            & (found.means.status == Status.OK)
        )
        perron = found.multiplier.perron
        x = xp.where(followed, perron.right, 0.0)
        return Direction(
            xp.where(xp.isfinite(found.log_survival), 1.0, x),
            xp.where(followed, self._infection(found), 0.0),
            xp.where(stuck, blocks.reachability(found.means.infection, found.means.transfer), 1.0),
            xp.where(followed, shares(perron.left * x), 0.0),
        )

    def _differentiated(self, here: OnMesh[MeshKind], found: Spectral, aim: Aim, wanted: Mask) -> Gradient:
        assert isinstance(self.method, RungeKutta)  # under another, gradients come from a run of their own
        return implicit_gradient(self.method, self.wrt, here, aim, wanted)

    def _aim(self, here: OnMesh[MeshKind], found: Spectral, pace: float = 1.0) -> Aim:
        """For a value that is the factor by which F must be divided."""
        perron, one = found.multiplier.perron, here.problem.batch.xp.ones_like(found.value)
        zero = found.value == 0
        objective = Objective(
            pace / found.value, pace * one, perron.left, perron.right, here.problem.period, zero | (pace < 1)
        )
        return Aim(objective, found.value, found.unit, zero, found.means)

    def _from_means(self, context: tuple[Along[MeshKind], Reals, Multiplier], _: Mask) -> Spectral:
        along, period, multiplier = context
        return self._of_means(self.method.averages(along), period, multiplier)

    @staticmethod
    def _of_means(means: Averages, period: Reals, multiplier: Multiplier) -> Spectral:
        xp = namespace(period)
        found = averaged_r0(means.infection, means.transfer)
        zero, vector = xp.zeros_like(found.value), xp.zeros_like(found.right)
        deflation = multiplier.deflation and multiplier.deflation._replace(u=zero + xp.nan)
        return Spectral(
            value=found.value,
            status=xp.where((means.status == Status.OK) & ~found.stable, Status.NO_WAY_OUT, means.status),
            unit=found.value,
            slack=zero,
            rounding=xp.where(found.value > 0, found.rounding, 0.0),
            sensitivity=zero,
            multiplier=Multiplier(Perron(zero, found.right, found.left, zero + 1, vector), zero, deflation),
            root=first_root(found.value, -found.turnover * period),
            means=means,
            log_survival=zero + xp.nan,
        )

    def _with_means(self, here: OnMesh[MeshKind], last: Spectral, wanted: Mask) -> Spectral:
        return where_needed(
            wanted, self._from_means, (here.along, here.problem.period, last.multiplier), last
        )


class Averaged(Threshold[MeshKind, CourseKind]):
    logarithmic = True

    def estimate(self, here: OnMesh[MeshKind], last: Spectral, trend: Trend, wanted: Mask) -> Spectral:
        return self._with_means(here, last, wanted)

    def _infection(self, found: Spectral) -> Reals:
        return namespace(found.value).zeros_like(found.value)

    def gradient(self, here: OnMesh[MeshKind], found: Spectral, wanted: Mask) -> Gradient:
        """R0 tends to the averaged R0 as all the rates of the infected slow down."""
        return self._differentiated(here, found, self._aim(here, found, pace=SLOW_PACE), wanted)


class Growth(Threshold[MeshKind, CourseKind]):
    def estimate(self, here: OnMesh[MeshKind], last: Spectral, trend: Trend, wanted: Mask) -> Spectral:
        start = self._with_means(here, last, wanted)
        return where_needed(wanted, self._from_matrix, (here.along, here.problem.period, start), start)

    def _from_matrix(self, context: tuple[Along[MeshKind], Reals, Spectral], wanted: Mask) -> Spectral:
        along, period, start = context
        xp, zero = namespace(period), 0 * period
        multiplier = multiplier_at(
            self.method, along, start.root._replace(u=zero), start.multiplier, wanted, xp.zeros((), int)
        )
        log_radius = multiplier.log_radius
        size = xp.maximum(abs(log_radius), LEAST_GROWTH)
        lost = (start.means.status == Status.OK) & ~(log_radius < xp.inf)
        return start._replace(
            value=log_radius / period,
            status=xp.where(lost, Status.TOLERANCE_NOT_MET, start.means.status),
            unit=xp.where(_wiped_out(multiplier), 1.0, size) / period,
            rounding=zero + 8 * lanes.epsilon(),
            sensitivity=1 / size,
            multiplier=multiplier,
        )

    def _infection(self, found: Spectral) -> Reals:
        return namespace(found.value).ones_like(found.value)

    def leniency(self, value: Array, period: Reals) -> Reals:
        return growth_leniency(value, period)

    def gradient(self, here: OnMesh[MeshKind], found: Spectral, wanted: Mask) -> Gradient:
        perron, one = found.multiplier.perron, self._infection(found)
        objective = Objective(one, one, perron.left, perron.right, here.problem.period, one < 0)
        aim = Aim(objective, found.value, found.unit, one < 0, found.means, is_rate=Static(True))
        return self._differentiated(here, found, aim, wanted)


class Reproduction(Threshold[MeshKind, CourseKind]):
    logarithmic = True

    def estimate(self, here: OnMesh[MeshKind], last: Spectral, trend: Trend, wanted: Mask) -> Spectral:
        xp, system = namespace(wanted), here.problem.batch.system
        last = _foreseen(last, trend) if self.by_vectors else last
        # The means give the search its start, and test the signs. Once a root is in hand they have done both.
        fresh = ~((last.status == Status.OK) & (last.value > 0))
        start = self._with_means(here, last, wanted & fresh)
        unclear = (start.status == Status.NO_WAY_OUT) | (start.value == 0) | (last.log_survival > 0)
        test = functools.partial(_testing_transfer, system.pulses_change(system.infected))
        start = where_needed(wanted & fresh & (start.means.status == Status.OK) & unclear, test, start, start)
        # If infection cannot pass round a cycle on average, it cannot at all, and R0 is 0.
        rooted = wanted & (start.status == Status.OK) & ((start.value > 0) | (start.root.u == xp.inf))
        finest = self.rtol * (_SEARCH_SHARE_OF_A_NODE if self.for_neighbours else _SEARCH_SHARE)
        goal = xp.where(
            self.for_neighbours & (trend.meshes > 1), 0.0, xp.minimum(trend.change / 3, LOOSEST_GOAL)
        )
        found = find_root(
            functools.partial(multiplier_at, self.method),
            here.along,
            start.root,
            start.multiplier,
            goal=xp.maximum(xp.where(fresh, FIRST_GOAL, goal), finest),
            finest=finest,
            wanted=rooted,
            most_evaluations=self.method.most_evaluations,
        )
        return choose(rooted, _at_root(start, found, last.log_survival), start)

    def _infection(self, found: Spectral) -> Reals:
        return 1 / found.value

    def gradient(self, here: OnMesh[MeshKind], found: Spectral, wanted: Mask) -> Gradient:
        return self._differentiated(here, found, self._aim(here, found), wanted)


def _surely_extinct(here: OnMesh) -> Mask:
    """Whether some population has died out, and all that have would fade fast even from a few.

    An adaptive mesh integrates the logarithm of those few, so even its first has that rate nearly right.
    """
    batch, orbit = here.problem.batch, here.orbit
    fading = scaled_entries(batch.code)[:, None] & (abs(orbit.contraction[1] - 1) < _SURELY_FADING)
    sure = lanes.anywhere(orbit.extinct) & lanes.everywhere(fading | ~orbit.extinct)
    return sure & (not may_have_features(batch))


def _foreseen(last: Spectral, trend: Trend) -> Spectral:
    """With the root where the next mesh should have it, so that one vector may confirm it."""
    onward = namespace(trend.shift).where(trend.change < 1e-2, trend.shift / ERROR_RATIO, 0.0)
    return last._replace(
        root=last.root._replace(u=last.root.u + onward), multiplier=on_finer_mesh(last.multiplier)
    )


def _testing_transfer(pulsed: bool, start: Spectral, _: Mask) -> Spectral:
    """Have the search test V itself, wherever its mean cannot tell whether it is stable.

    The mean can tell if no flow in V leads round a cycle, or if a compartment does not even empty by itself.
    It never can if the infected are `pulsed`.
    """
    xp, (infection, transfer) = namespace(start.value), start.means[:2]
    flows = transfer < -linearised.ROUNDING * lanes.epsilon() * infection
    onward = blocks.reachability(flows, flows) * (1 - lanes.identity(flows))
    doubtful = lanes.anywhere(onward * lanes.transposed(onward) > 0)
    doubtful &= lanes.everywhere(lanes.diagonal(transfer) > 0)
    spreads = blocks.has_cycle_of_infection(infection, flows)
    one, perron = xp.ones_like(start.value), start.multiplier.perron
    vector = xp.ones_like(perron.right)
    tested = start._replace(
        value=spreads * one,
        status=xp.full_like(start.status, Status.OK),
        unit=spreads * one,
        rounding=xp.where(start.status == Status.OK, start.rounding, 0.0),
        multiplier=start.multiplier._replace(perron=perron._replace(right=vector, left=vector)),
        root=first_root(one, -one)._replace(u=xp.where(spreads, FARTHEST_ROOT * one, xp.inf)),
    )
    return choose(doubtful | pulsed, tested, start)


def _at_root(start: Spectral, found: FoundRoot[Multiplier], survival_before: Reals) -> Spectral:
    xp, multiplier = namespace(found.distance), found.evaluation
    value, rootless = xp.exp(found.root.u), found.root.u >= FARTHEST_ROOT
    survival = xp.where(rootless, multiplier.log_radius, xp.nan)
    outcomes = [
        (found.converged, Status.OK),
        *without_a_root(survival, survival_before),
        (start.value == 0, Status.OK),
    ]
    at_root = start._replace(
        value=value,
        unit=value,
        slack=found.distance,
        sensitivity=-1 / found.root.chord,
        multiplier=multiplier,
        root=found.root,
    )
    status = lanes.first_of(outcomes, Status.TOLERANCE_NOT_MET)
    outcome, zero = (
        choose(rootless, start, at_root)._replace(status=status, log_survival=survival),
        xp.zeros_like(value),
    )
    return choose(_wiped_out(multiplier), start._replace(value=zero, unit=zero, rounding=zero), outcome)


def _wiped_out(found: Multiplier) -> Mask:
    """Whether pulses end every chain of infection, as they then do whatever λ is."""
    return found.log_radius == -np.inf
