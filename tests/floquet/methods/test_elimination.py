import jax
import numpy as np
import pytest

from jaxseason._floquet.methods import elimination


@pytest.mark.parametrize("seed", range(4))
def test_sparse_blocks_are_solved_as_lapack_solves_the_dense_matrix(seed):
    rng, size = np.random.default_rng(seed), 4
    places = [tuple(place) for place in np.argwhere(rng.random((size, size)) < 0.5).tolist()]
    blocks = {place: 0.2 * rng.normal(size=(3, 3, 1)) for place in places}
    dense = np.block(
        [[blocks.get((i, j), np.zeros((3, 3, 1)))[..., 0] for j in range(size)] for i in range(size)]
    )
    right = rng.normal(size=(size, 3, 2, 1))
    with jax.enable_x64(True):
        found = jax.jit(lambda blocks, right: elimination.factorised(blocks, size)(right))(blocks, right)
    expected = np.linalg.solve(np.eye(3 * size) + dense, right.reshape(-1, 2))
    np.testing.assert_allclose(np.reshape(found, (-1, 2)), expected, atol=1e-12)


def test_a_cycle_takes_work_in_proportion_to_its_length():
    def work(size):
        return elimination.products_needed(
            [(k % size, (k - j) % size) for k in range(size) for j in (0, 1)], size
        )

    assert work(30) - work(20) == work(20) - work(10) < 100
