"""One pseudo-transient step, on affine period maps y → M y + b. No model takes part."""

import jax
import numpy as np
import pytest

from jaxseason._execution.executor import Blocks
from jaxseason._floquet.batching.batch import Batch
from jaxseason._floquet.batching.loops import Shared
from jaxseason._floquet.methods.period_map import PeriodMap
from jaxseason._floquet.orbits.pseudo_transient import pseudo_step

SLOW = [[0.999, 0.0005], [0.0002, 0.99]]


def step(matrix, push, y, trust_radius=24, high=np.inf):
    matrix, y = np.array(matrix)[:, :, None], np.array(y, float)[:, None]
    end, one = (matrix[..., 0] @ y) + np.array(push)[:, None], np.ones(1)
    here = PeriodMap(end, end - y, matrix, matrix - np.eye(2)[:, :, None], one, y, one < 0)
    batch = Batch(None, Blocks(jax.local_devices(backend="cpu")[0], 1, 1), (), Shared(()), (), np.arange(1))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        found = pseudo_step(batch, y, here, (0 * y, 0 * y + high), np.array([trust_radius]), 24, one > 0)
    return jax.tree.map(lambda x: x[..., 0], found)


def iterated(matrix, push, y, periods):
    for _ in range(periods):
        y = np.array(matrix) @ y + push
    return y


@pytest.mark.parametrize("matrix", [SLOW, [[0.9, -0.2], [0.2, 0.9]]], ids=["slow", "spiral"])
def test_an_unlimited_step_is_newton_s(matrix):
    found, response = step(matrix, [3.0, 0.1], [5.0, 11.0]), np.linalg.inv(np.eye(2) - matrix)
    np.testing.assert_allclose(found.y, response @ [3.0, 0.1], rtol=1e-9)
    np.testing.assert_allclose(found.response, response, rtol=1e-9)
    assert found.settled and not found.memory.any()


@pytest.mark.parametrize("size", [0, 3, 7])
def test_a_step_within_a_trust_radius_is_so_many_periods(size):
    found = step(SLOW, [1.0, 2.0], [5.0, 1.0], size)
    np.testing.assert_allclose(
        found.y, iterated(SLOW, [1.0, 2.0], [5.0, 1.0], 2**size + (size > 0)), rtol=1e-12
    )
    assert found.size == size and not found.settled


def test_a_closed_population_keeps_its_total():
    found = step([[0.99, 0.03], [0.01, 0.97]], [0.0, 0.0], [1.0, 7.0])
    np.testing.assert_allclose(found.y, [6, 2], rtol=1e-9)
    np.testing.assert_allclose(found.memory, [[0.75, 0.75], [0.25, 0.25]], rtol=1e-9)


def test_it_leaves_an_unstable_orbit_that_newton_s_method_would_find():
    found = step([[1.01, 0.0], [0.0, 0.5]], [-0.01, 0.5], [1.001, 1.0])
    assert found.repelled and 1.01 < found.y[0] < 1.5


def test_a_dying_population_reaches_0_and_no_step_passes_a_bound():
    assert step([[0.9, 0.0], [0.0, 0.5]], [0.0, 0.5], [3.0, 1.0]).y.tolist() == [0, 1]
    assert 10 < step(SLOW, [1.0, 0.0], [5.0, 1.0], high=30.0).y[0] < 31
