"""The root of f(u) = ln ρ(W(eᵘ)) on one mesh, by safeguarded secants.

f is convex and falling. So a chord to any point beyond the root is no steeper than f is between here and the
root, and |f| over the chord's slope bounds the distance to it, even across the kink where two strains tie.

There is a root only if f(∞) < 0, that is, if infection dies out without new infections. A search that starts
at `FARTHEST_ROOT` tests that first, and goes on from λ = 1. One that starts at ∞ only tests it.
"""

from typing import NamedTuple

from jaxseason._floquet import lanes
from jaxseason._floquet.loops import choose, iterate, namespace
from jaxseason._floquet.method import Method
from jaxseason._floquet.shapes import Index, Mask, Reals
from jaxseason._floquet.spectrum import Along, Spectrum, spectrum_at

_NEAREST_ANCHOR, _ANCHOR, _FARTHEST_ANCHOR = 0.008, 0.03, 0.25
FARTHEST_ROOT = 80


class Root(NamedTuple):
    """An estimate, with what lets a finer mesh correct it in one evaluation."""

    u: Reals
    slope: Reals
    chord: Reals  # a slope that is surely not too steep,
    centre: Reals  # for as long as u stays within `radius` of this
    radius: Reals


class Found(NamedTuple):
    root: Root
    spectrum: Spectrum  # at the last evaluation
    distance: Reals  # from there to the root, at most
    converged: Mask


class _Search(NamedTuple):
    found: Found
    last: tuple[Reals, Reals]  # u and f
    anchor: tuple[Reals, Reals]
    bracket: tuple[Reals, Reals]
    stride: Reals
    goal: Reals


def first_guess(value: Reals, slope: Reals) -> Root:
    """Start a little beyond the guess, so that the first evaluation can serve as the chord's far end."""
    xp = namespace(value)
    return Root(xp.log(value) + _ANCHOR, slope, slope, xp.full_like(value, xp.nan), xp.zeros_like(value))


def decays(log_radius: Reals) -> Mask:
    """By more than rounding, which is all that moves infected who have no way out."""
    return log_radius < -1e3 * lanes.epsilon()


def find_root(
    method: Method,
    along: Along,
    root: Root,
    spectrum: Spectrum,
    goal: Reals,
    finest: float,
    wanted: Mask,
    most_evaluations: int,
) -> Found:
    """Evaluate until the root is within `goal`."""
    xp = namespace(wanted)

    def evaluate(along: Along, state: _Search, going: Mask, turn: Index) -> tuple[_Search, Mask]:
        old, before = state.found.root, state.found.spectrum
        spectrum = spectrum_at(method, along, old[:2], before, going, turn)
        u, f, spread = old.u, spectrum.perron.log_radius, spectrum.spread
        secant = (f - state.last[1]) / (u - state.last[0])
        clear = (secant < 0) & xp.isfinite(secant) & (3 * abs(f - state.last[1]) > spread + before.spread)
        slope = xp.where(clear, secant, old.slope)
        root = _with_chord(old._replace(slope=slope), f, state.anchor)
        distance, certain = abs(f / root.chord), abs(u - root.centre) <= root.radius
        converged = (
            certain & (distance <= state.goal) & (spread <= -root.chord * xp.maximum(state.goal / 3, finest))
        )
        bracket = xp.where(f > spread, u, state.bracket[0]), xp.where(f < -spread, u, state.bracket[1])
        target = _next_point(u, f, slope, bracket, state.stride)
        target = xp.where(u >= FARTHEST_ROOT, xp.where(decays(f) & (u < xp.inf), 0.0, u), target)
        anchor = choose((f < 0) & (u - target >= _NEAREST_ANCHOR), (u, f), state.anchor)
        # Close to the root with no chord in sight: fetch one.
        fetch = ~converged & ~_in_reach(anchor[0] - target) & (abs(target - u) < _ANCHOR)
        fetch &= ~(abs(target - root.centre) <= root.radius)
        found = Found(root._replace(u=target + fetch * _ANCHOR), spectrum, distance, converged)
        stride = xp.where(abs(target - u) >= 0.99 * state.stride, 2, 1) * state.stride
        # A second matrix is paid for, so let it do more than scrape by.
        goal = xp.where(
            certain & (spread == 0), xp.minimum(state.goal, xp.maximum(distance / 20, finest)), state.goal
        )
        going = ~converged & xp.isfinite(f) & (abs(target) < FARTHEST_ROOT) & (turn + 1 < most_evaluations)
        return _Search(found, (u, f), anchor, bracket, stride, goal), going

    nan, inf, no = xp.full_like(root.u, xp.nan), xp.full_like(root.u, xp.inf), xp.zeros_like(wanted)
    start = _Search(
        Found(root, spectrum, inf, no), (nan, nan), (nan, nan), (-inf, inf), xp.ones_like(nan), goal
    )
    return iterate(evaluate, along, start, wanted).found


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
