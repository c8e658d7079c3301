"""The decisions between laps, against brute force."""

import jax
import numpy as np
import pytest

from jaxseason._floquet.perron import perron
from jaxseason._floquet.scattered import _blocks_together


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


@pytest.mark.parametrize(
    ("steps", "together"),
    [([50], 1), ([30, 40, 48, 50], 4), ([20, 20, 20, 500], 3), ([10, 10, 100, 100, 2000], 2)],
)
def test_blocks_get_a_mesh_of_their_own_only_if_that_saves_steps(steps, together):
    assert _blocks_together(np.array(steps)) == together
