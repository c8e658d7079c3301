"""The rule that accepts a value, from its estimates on meshes that are each `REFINEMENT` times as fine.

If the error is C hᵖ, each change d between meshes is r = `ERROR_RATIO` times smaller than the last, and d /
(r − 1) is still to come. Where the last two changes show that ratio, this Richardson correction is added to
the value, and its size is the error (Richardson 1911, Phil. Trans. R. Soc. A 210:307). Where they do not, the
error is at least the last change itself. So only a value that is exact, such as the R0 of 0 where the
vectors die out, is accepted on fewer than three meshes.
"""

from typing import NamedTuple

import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import choose, namespace
from jaxseason._floquet.batching.shapes import Integers, Mask, Reals
from jaxseason._floquet.problem.mesh import ERROR_RATIO, REFINEMENT
from jaxseason._floquet.quantities.quantity import ErrorBudget, Trend
from jaxseason._model.status import Status

FEWEST_LEVELS = 3
MOST_FAILURES = 3  # meshes in a row. A coarse one may fail where a finer one does not
_MOST_STALLS = 4
_STALLED = 0.7  # a change that is at least this share of the last shows noise, not convergence
SAFETY = 1.5  # on the error that extrapolation estimates
_LAST_WITHOUT_A_STALL = {True: 2, False: 7}  # the level, by whether the mesh can be compared with the last
_WIDEST_SHIFT_OF_LOG_RADIUS, _NEGLIGIBLE_SHIFT = 0.25, 1e-5


class Rule(NamedTuple):
    regular: bool = True  # as for a `Discretisation`
    extrapolates: bool = True  # as for a `Quantity`
    margin: float = 1.0  # one more mesh is taken, unless the error is below the tolerance by this factor
    overrates_decayed: bool = False  # as for a `Discretisation`


class Evidence(NamedTuple):
    """What one more mesh has shown."""

    status: Integers
    shift: Reals  # of the value, relative, from the mesh before; NaN if the two cannot be compared
    uncertainty: ErrorBudget
    resolved: Mask  # the mesh is fine enough for its error to follow from its order
    crossed: Mask  # the orbit turns a switch within a step
    jumped: Mask | bool = False  # and the field may jump there


class Convergence(NamedTuple):
    """Each lane's account of its meshes so far."""

    status: Integers  # NOT_DONE while it goes on
    error: Reals
    correction: Reals  # Richardson's, relative
    shift: Reals
    change: Reals  # its size, or the slack if that is more
    erratic: Mask  # that change was larger than the one before
    failures: Integers  # meshes in a row that gave no value
    stalls: Integers  # meshes, past the first few, that changed the value as much as the one before did
    meshes: Integers

    @classmethod
    def begin(cls, status: Integers) -> "Convergence":
        zero, count = namespace(status).zeros(len(status)), 0 * status
        return cls(status, zero + np.inf, zero, zero, zero + np.inf, zero > 0, count, count, count)

    @property
    def trend(self) -> Trend:
        return Trend(self.shift, self.change, self.meshes)


def judged(last: Convergence, new: Evidence, rule: Rule) -> Convergence:
    xp, doubts, worked = namespace(last.error), new.uncertainty, new.status == Status.OK
    comparable = worked & ~xp.isnan(new.shift)
    change = xp.where(comparable, xp.maximum(abs(new.shift), doubts.slack), xp.inf)
    truncation, correction = _truncation_error(last, new, change, rule)
    # Noise, such as rounding that the orbit amplifies, lets meshes agree by chance if enough are tried.
    late = last.meshes > xp.where(comparable, _LAST_WITHOUT_A_STALL[True], _LAST_WITHOUT_A_STALL[False])
    stalled = rule.regular & late & new.resolved & (change >= _STALLED * last.change) & (change > 0)
    stalls = last.stalls + stalled
    truncation = xp.where(stalls > 1, xp.maximum(change, last.change), truncation)
    error = xp.maximum(truncation, doubts.rival) + doubts.rounding + doubts.residual
    error = xp.where(new.resolved, xp.where(worked & doubts.exact, 0.0, error), xp.inf)
    failures = xp.where(worked, 0, last.failures + ~doubts.excused)
    allowed = xp.where(last.error <= doubts.tolerance, doubts.tolerance, doubts.tolerance / rule.margin)
    outcomes: list[tuple[Mask, int | Integers]] = [
        ((error <= allowed) & doubts.conclusive & _radii_agree(new, rule), Status.OK),
        (stalls + (stalls > 0) * failures >= _MOST_STALLS, Status.TOLERANCE_NOT_MET),
        ((failures >= MOST_FAILURES) | (new.status == Status.HELD_AT_A_JUMP), new.status),
        (
            worked & (change < doubts.rounding) & (doubts.rounding > doubts.tolerance),
            Status.TOLERANCE_NOT_MET,
        ),
    ]
    status = lanes.first_of(outcomes, Status.NOT_DONE)
    return Convergence(
        status, error, correction, new.shift, change, change > last.change, failures, stalls, last.meshes + 1
    )


def _radii_agree(new: Evidence, rule: Rule) -> Mask | bool:
    """Where ρ is steep in λ, meshes whose ρ differ severalfold can agree on a wrong R0 to a loose rtol."""
    if not rule.overrates_decayed:
        return True
    sensitivity = new.uncertainty.sensitivity
    widest = namespace(new.shift).maximum(_WIDEST_SHIFT_OF_LOG_RADIUS * sensitivity, _NEGLIGIBLE_SHIFT)
    return ~((sensitivity > 0) & (abs(new.shift) > widest))


def _truncation_error(last: Convergence, new: Evidence, change: Reals, rule: Rule) -> tuple[Reals, Reals]:
    """The error that this mesh leaves, and the Richardson correction."""
    if not rule.regular:
        return _irregular_error(last, new, change)
    xp, regular = namespace(change), _regular_error(last, new, change, rule)
    # A jump's time depends on where it falls between the nodes, so its error has no steady order.
    jumped = xp.asarray(new.jumped)
    return (
        regular
        if xp is np and not jumped.any()
        else choose(jumped, _irregular_error(last, new, change), regular)
    )


def _regular_error(last: Convergence, new: Evidence, change: Reals, rule: Rule) -> tuple[Reals, Reals]:
    xp, ratio = namespace(change), last.shift / new.shift
    # Two meshes can agree by chance, so the change before counts too, at half of what it predicts now.
    cautious = xp.maximum(change, last.change / (2 * ERROR_RATIO))
    # A rough field, such as a square root's end, converges so slowly that more is to come than just came.
    cautious *= xp.where((ratio > 1) & (ratio < 2), 1 / xp.maximum(ratio - 1, 0.25), 1.0)
    as_predicted = (ratio > ERROR_RATIO / 2) & (ratio < 2 * ERROR_RATIO)
    orderly = rule.extrapolates & xp.isfinite(last.change + change) & as_predicted & ~last.erratic
    extrapolated = SAFETY * abs(new.shift) / (xp.minimum(ratio, ERROR_RATIO) - 1) + new.uncertainty.slack / 20
    correction = new.shift / (xp.maximum(ratio, ERROR_RATIO) - 1)
    return choose(orderly, (extrapolated, correction), (cautious, xp.zeros_like(change)))


def _irregular_error(last: Convergence, new: Evidence, change: Reals) -> tuple[Reals, Reals]:
    """With no order to rely on, the change before counts for more, and in full if a switch turns."""
    xp = namespace(change)
    error = xp.maximum(change, last.change / xp.where(new.crossed, 1, ERROR_RATIO / 2))
    slow = last.change < REFINEMENT**2 * change
    return error * xp.where(slow, 2, 1), xp.zeros_like(change)
