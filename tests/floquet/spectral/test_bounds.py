"""The Perron root from products alone, against LAPACK."""

import jax
import numpy as np
import pytest

from jaxseason._floquet.spectral.bounds import Image, perron_root

SIZE = 200


def bounded(matrix, start=None, tolerance=1e-8):
    def apply(_, x):
        return Image(matrix @ x, np.zeros(1), np.zeros(x.shape, bool))

    start = np.ones(len(matrix)) if start is None else start
    with np.errstate(all="ignore"):
        return perron_root(apply, None, start[:, None], np.array([tolerance]), 0.0, np.array([True]))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def matrices():
    rng = np.random.default_rng(0)
    own, links = np.diag(rng.uniform(0.1, 1, SIZE)), rng.random((SIZE, SIZE))
    units = 10 ** rng.uniform(-12, 12, SIZE)
    return dict(
        positive=links,
        uncoupled=own,
        weak=own + 1e-12 * links,
        triangular=own + 1e-3 * np.tril(links),
        ring=own + 0.05 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1)),
        units=units[:, None] * (own + 1e-3 * links) / units,
    )


@pytest.mark.parametrize("kind", matrices())
def test_the_bounds_hold_the_radius(kind):
    matrix = matrices()[kind]
    found = bounded(matrix)
    assert abs(found.log_radius[0] - np.log(abs(np.linalg.eigvals(matrix)).max())) <= found.spread[0] <= 1e-8
    assert (found.x > 0).all() and np.log(matrix @ found.x / found.x).max() <= found.log_radius[0] + 1.01e-8


def test_a_start_that_all_but_misses_the_leading_group_still_finds_it():
    """Its plain residual is 1e-33 at the wrong eigenvalue."""
    matrix, start = np.eye(SIZE), np.ones(SIZE)
    matrix[17, 17], start[17] = 1.001, 1e-30
    assert bounded(matrix, start).log_radius[0] == pytest.approx(np.log(1.001), abs=1e-8)


def test_an_operator_whose_leading_vector_changes_sign_gets_no_bounds():
    assert np.isnan(bounded(np.array([[1.0, -1.0], [-2.0, 1.5]])).log_radius[0])
