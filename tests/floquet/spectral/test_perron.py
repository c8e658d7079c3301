"""Perron roots and small linear systems, against LAPACK."""

import jax
import numpy as np
import pytest

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.spectral.perron import perron


@pytest.mark.parametrize("size", [2, 7])
def test_squaring_finds_the_radius_and_never_overrates_the_gap(size):
    rng = np.random.default_rng(size)
    coupling = np.geomspace(1e-6, 1, 200) * rng.random((size, size, 200))
    matrices = coupling + np.eye(size)[:, :, None]
    second, first = np.sort(abs(np.linalg.eigvals(matrices.T)))[:, -2:].T
    with jax.enable_x64(True):
        found = perron(matrices)
    np.testing.assert_allclose(np.exp(found.log_radius), first, rtol=1e-13)
    share = found.gap / (1 - second / first)
    assert share.max() <= 1 and share.min() > 1 / 32


@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["numpy", "traced"])
def test_the_algebra_agrees_with_lapack(run):
    draw = np.random.default_rng(0)
    sparse = draw.lognormal(0, 2, (200, 5, 5)) * (draw.random((200, 5, 5)) < 0.3) + 0.1 * np.eye(5)
    radii = abs(np.linalg.eigvals(sparse)).max(1)
    stable = 2 * radii[:, None, None] * np.eye(5) - sparse
    with jax.enable_x64(True):
        found = np.asarray(run(perron)(np.moveaxis(sparse, 0, -1)).log_radius)
        solved = np.asarray(run(lanes.solve)(np.moveaxis(stable, 0, -1), np.moveaxis(sparse, 0, -1)))
    np.testing.assert_allclose(np.exp(found), radii, rtol=1e-10)
    np.testing.assert_allclose(
        np.moveaxis(solved, -1, 0), np.linalg.solve(stable, sparse), rtol=1e-8, atol=1e-9
    )
