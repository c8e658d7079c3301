"""The root of f(u) = ln ρ(W(eᵘ)) on one mesh, by safeguarded secants.

f is convex and falling. So a chord to any point beyond the root is no steeper than f is between here and the
root, and |f| over the chord's slope bounds the distance to it, even across the kink where two strains tie.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet import lanes
from jaxseason._floquet.perron import Perron

_NEAREST_ANCHOR, _ANCHOR, _FARTHEST_ANCHOR = 0.008, 0.03, 0.25


class Root(NamedTuple):
    """An estimate, with what lets a finer mesh correct it in one evaluation."""

    u: Array
    slope: Array
    chord: Array  # a slope that is surely not too steep,
    centre: Array  # for as long as u stays within `radius` of this
    radius: Array


class Found(NamedTuple):
    root: Root
    spectrum: Perron  # at the last evaluation
    distance: Array  # from there to the root, at most
    converged: Array
    rising: Array  # f stayed positive however large λ grew


class _State(NamedTuple):
    found: Found
    last: tuple[Array, Array]
    anchor: tuple[Array, Array]
    bracket: tuple[Array, Array]
    stride: Array
    goal: Array
    going: Array
    rounds: Array


def first_guess(value: Array, slope: Array) -> Root:
    """Start a little beyond the guess, so that the first evaluation can serve as the chord's far end."""
    return Root(jnp.log(value) + _ANCHOR, slope, slope, jnp.full_like(value, jnp.nan), jnp.zeros_like(value))


def find_root(
    spectrum_at: Callable[[Array], Perron],
    root: Root,
    blank: Perron,
    goal: Array,
    finest_goal: Array,
    wanted: Array,
    most_evaluations: Array,
) -> Found:
    """Evaluate until the root is within `goal`."""

    def iterate(state: _State) -> _State:
        old = state.found.root
        spectrum = spectrum_at(old.u)
        u, f = old.u, spectrum.log_radius
        secant = (f - state.last[1]) / (u - state.last[0])
        slope = jnp.where((secant < 0) & jnp.isfinite(secant), secant, old.slope)
        root = _with_chord(old._replace(slope=slope), f, state.anchor)
        distance = jnp.abs(f / root.chord)
        certain = jnp.abs(u - root.centre) <= root.radius
        converged = certain & (distance <= state.goal)
        bracket = jnp.where(f > 0, u, state.bracket[0]), jnp.where(f < 0, u, state.bracket[1])
        target = _next_point(u, f, slope, bracket, state.stride)
        anchored = (f < 0) & (u - target >= _NEAREST_ANCHOR)
        anchor = lanes.choose(anchored, (u, f), state.anchor)
        # Close to the root with no chord in sight: fetch one.
        fetch = ~converged & ~_in_reach(anchor[0] - target) & (jnp.abs(target - u) < _ANCHOR)
        fetch &= ~(jnp.abs(target - root.centre) <= root.radius)
        new = _State(
            Found(
                root._replace(u=target + fetch * _ANCHOR),
                spectrum,
                distance,
                converged,
                bracket[1] == jnp.inf,
            ),
            (u, f),
            anchor,
            bracket,
            jnp.where(jnp.abs(target - u) >= 0.99 * state.stride, 2, 1) * state.stride,
            # A second evaluation is paid for, so let it do more than scrape by.
            jnp.where(certain, jnp.minimum(state.goal, jnp.maximum(distance / 20, finest_goal)), state.goal),
            ~converged & jnp.isfinite(f) & (jnp.abs(target) < 80),
            state.rounds,
        )
        return lanes.choose(state.going, new, state)._replace(rounds=state.rounds + 1)

    nan, inf, no = jnp.full_like(root.u, jnp.nan), jnp.full_like(root.u, jnp.inf), jnp.zeros_like(wanted)
    found = Found(root, blank, inf, no, no)
    start = _State(found, (nan, nan), (nan, nan), (-inf, inf), jnp.ones_like(nan), goal, wanted, jnp.array(0))
    return lax.while_loop(lambda s: s.going.any() & (s.rounds < most_evaluations), iterate, start).found


def _in_reach(span: Array) -> Array:
    return (span >= _NEAREST_ANCHOR / 2) & (span <= _FARTHEST_ANCHOR)


def _with_chord(root: Root, f: Array, anchor: tuple[Array, Array]) -> Root:
    span = anchor[0] - root.u
    chord = (anchor[1] - f) / span
    fresh = root._replace(chord=chord, centre=root.u, radius=span / 3)
    return lanes.choose(_in_reach(span) & (chord < 0), fresh, root)


def _next_point(u: Array, f: Array, slope: Array, bracket: tuple[Array, Array], stride: Array) -> Array:
    target = u + jnp.clip(-f / slope, -stride, stride)
    low, high = bracket
    return jnp.where((target >= low) & (target <= high), target, (low + high) / 2)
