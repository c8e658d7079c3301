"""The root search, on convex falling functions whose roots are known. No model takes part."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxseason._floquet.batching.loops import namespace
from jaxseason._floquet.spectral.root import FARTHEST_ROOT, Root, find_root, first_root

ROOTS = np.linspace(-6, 6, 41)
FUNCTIONS = dict(
    exponential=lambda xp, x: 30 * (xp.exp(-x) - 1),
    straight=lambda xp, x: -0.01 * x,
    # Two strains that tie at the root, of which the steep one leads below it.
    kinked=lambda xp, x: xp.maximum(-100 * x, -0.5 * x),
)


class Value(NamedTuple):
    log_radius: np.ndarray
    spread: np.ndarray


def search(function, roots, start, goal=1e-8):
    def evaluate(roots, root, last, *_):
        return Value(function(namespace(roots), root.u - roots), last.spread)

    xp = namespace(roots)
    zero, options = xp.zeros(len(roots)), dict(finest=goal, most_evaluations=60)
    return find_root(
        evaluate, roots, start(zero), Value(zero, zero), goal=zero + goal, wanted=zero == 0, **options
    )


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["numpy", "traced"])
def test_it_converges_from_afar_and_its_distance_is_a_bound(name, run):
    with jax.enable_x64(True), np.errstate(all="ignore"):
        found = run(
            lambda roots: search(FUNCTIONS[name], roots, lambda zero: first_root(zero + 1, zero - 1))
        )(ROOTS)
    found = jax.device_get(found)
    assert found.converged.all() and (found.distance <= 1e-8).all()
    assert (abs(found.root.u - ROOTS) <= found.distance + 1e-14).all()


def test_it_gives_up_where_infection_never_dies_out():
    def far(zero):
        return Root(zero + FARTHEST_ROOT, zero - 1, zero - 1, zero + np.nan, zero)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        found = search(lambda xp, x: xp.exp(-x) + np.array([0.1, -1.0]), np.zeros(2), far)
    assert found.converged.tolist() == [False, True] and found.root.u[0] >= FARTHEST_ROOT
