"""The root of f(u) = ln ρ(W(eᵘ)) on one mesh, by safeguarded secants.

f is convex and falling. So a chord to any point beyond the root is no steeper than f is between here and the
root, and |f| over the chord's slope bounds the distance to it, even across the kink where two strains tie.

There is a root only if f(∞) < 0, that is, if infection dies out without new infections. A search that starts
at `FARTHEST_ROOT` tests that first, and goes on from λ = 1. One that starts at ∞ only tests it.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import Context, choose, iterate, namespace
from jaxseason._floquet.batching.shapes import Index, Mask, Reals
from jaxseason._model.status import Status

# How far beyond the root a chord ends: near enough to give the slope, far enough to be free of noise.
_NEAREST_ANCHOR, _ANCHOR, _FARTHEST_ANCHOR = 0.008, 0.03, 0.25
FARTHEST_ROOT = 80
_OVERSHOOT = 20


class Root(NamedTuple):
    """An estimate, with what lets a finer mesh correct it in one evaluation."""

    u: Reals
    slope: Reals
    chord: Reals  # a slope that is surely not too steep,
    centre: Reals  # for as long as u stays within `radius` of this
    radius: Reals


class Evaluated(Protocol):
    """f at one u, with whatever helps to evaluate it again nearby."""

    @property
    def log_radius(self) -> Reals: ...

    @property
    def spread(self) -> Reals:
        """The most by which that may be off."""


Evaluation = TypeVar("Evaluation", bound=Evaluated)


class FoundRoot(NamedTuple, Generic[Evaluation]):
    root: Root
    evaluation: Evaluation  # the last
    distance: Reals  # from there to the root, at most
    converged: Mask


class _Secants(NamedTuple, Generic[Evaluation]):
    found: FoundRoot[Evaluation]
    last: tuple[Reals, Reals]  # u and f
    anchor: tuple[Reals, Reals]  # u and f beyond the root, at the far end of a chord
    bracket: tuple[Reals, Reals]
    stride: Reals  # the longest step that may be taken
    goal: Reals


def first_root(value: Reals, slope: Reals) -> Root:
    """Start a little beyond `value`, so that the first evaluation can serve as the chord's far end."""
    xp = namespace(value)
    return Root(xp.log(value) + _ANCHOR, slope, slope, xp.full_like(value, xp.nan), xp.zeros_like(value))


def decays(log_radius: Reals) -> Mask:
    """By more than rounding, which is all that moves infected who have no way out."""
    return log_radius < -1e3 * lanes.epsilon()


def without_a_root(survival: Reals, before: Reals) -> list[tuple[Mask, int]]:
    """The statuses that follow from f(∞) on this mesh and the one before. If none holds, V is stable."""
    xp = namespace(survival)
    # Its sign counts once two meshes agree on it, with room to spare.
    agreed = ~decays(abs(survival) / 2 - abs(survival - before))
    return [
        (~xp.isfinite(survival), Status.TOLERANCE_NOT_MET),
        (~agreed | ~xp.isfinite(before), Status.NOT_DONE),
        (~decays(survival), Status.NO_WAY_OUT),
    ]


def find_root(
    evaluate: Callable[[Context, Root, Evaluation, Mask, Index], Evaluation],
    context: Context,
    root: Root,
    last: Evaluation,
    *,
    goal: Reals,
    finest: float,
    wanted: Mask,
    most_evaluations: int,
) -> FoundRoot[Evaluation]:
    """Evaluate until the root is within `goal`.

    Args:
        evaluate: Gives f at `root.u`, from the context, the root, the last evaluation, the lanes and turn.
        context: All that differs between lanes, as for `iterate`.
        finest: No distance or spread is ever asked to be smaller than this.
    """
    xp = namespace(wanted)

    def one_secant(
        context: Context, state: _Secants[Evaluation], going: Mask, turn: Index
    ) -> tuple[_Secants[Evaluation], Mask]:
        old, before = state.found.root, state.found.evaluation
        now = evaluate(context, old, before, going, turn)
        u, f, spread = old.u, now.log_radius, now.spread
        rise, run = f - state.last[1], u - state.last[0]
        above_noise = 3 * abs(rise) > spread + before.spread
        slope = xp.where((rise / run < 0) & xp.isfinite(rise / run) & above_noise, rise / run, old.slope)
        root = _with_chord(old._replace(slope=slope), f, state.anchor)
        distance, certain = abs(f / root.chord), abs(u - root.centre) <= root.radius
        sharp_enough = spread <= -root.chord * xp.maximum(state.goal / 3, finest)
        converged = certain & (distance <= state.goal) & sharp_enough
        bracket = xp.where(f > spread, u, state.bracket[0]), xp.where(f < -spread, u, state.bracket[1])
        target = _next_point(u, f, slope, bracket, state.stride)
        target = xp.where(u >= FARTHEST_ROOT, xp.where(decays(f) & (u < xp.inf), 0.0, u), target)
        anchor = choose((f < 0) & (u - target >= _NEAREST_ANCHOR), (u, f), state.anchor)
        # Near the root, no chord may yet bound the distance. Then the next evaluation is for its far end.
        lacks_chord = ~converged & ~_in_reach(anchor[0] - target) & (abs(target - u) < _ANCHOR)
        lacks_chord &= ~(abs(target - root.centre) <= root.radius)
        found = FoundRoot(root._replace(u=target + lacks_chord * _ANCHOR), now, distance, converged)
        stride = xp.where(abs(target - u) >= 0.99 * state.stride, 2, 1) * state.stride
        # An exact evaluation costs a whole matrix. If another is needed, it should bring the root well within
        # the goal, so that the next mesh's change is the mesh's own.
        tighter = xp.minimum(state.goal, xp.maximum(distance / _OVERSHOOT, finest))
        goal = xp.where(certain & (spread == 0), tighter, state.goal)
        going = ~converged & xp.isfinite(f) & (abs(target) < FARTHEST_ROOT) & (turn + 1 < most_evaluations)
        return _Secants(found, (u, f), anchor, bracket, stride, goal), going

    nan, inf, no = xp.full_like(root.u, xp.nan), xp.full_like(root.u, xp.inf), xp.zeros_like(wanted)
    start = _Secants(
        FoundRoot(root, last, inf, no), (nan, nan), (nan, nan), (-inf, inf), xp.ones_like(nan), goal
    )
    return iterate(one_secant, context, start, wanted).found


def _in_reach(span: Reals) -> Mask:
    return (span >= _NEAREST_ANCHOR / 2) & (span <= _FARTHEST_ANCHOR)


def _with_chord(root: Root, f: Reals, anchor: tuple[Reals, Reals]) -> Root:
    span = anchor[0] - root.u
    chord = (anchor[1] - f) / span
    fresh = root._replace(chord=chord, centre=root.u, radius=span / 3)
    return choose(_in_reach(span) & (chord < 0), fresh, root)


def _next_point(u: Reals, f: Reals, slope: Reals, bracket: tuple[Reals, Reals], stride: Reals) -> Reals:
    xp, (low, high) = namespace(u), bracket
    target = u + xp.minimum(xp.maximum(-f / slope, -stride), stride)
    return xp.where((target >= low) & (target <= high), target, (low + high) / 2)
