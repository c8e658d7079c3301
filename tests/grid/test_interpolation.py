"""Nested grids, and how points are grouped."""

import numpy as np
import pytest

from jaxseason._grid.cold_start import blocks_together
from jaxseason._grid.interpolation import interpolated, nested_grids, stencils


@pytest.mark.parametrize("shape", [(5000,), (257, 40), (30, 3, 65)])
def test_nested_grids_interpolate_a_polynomial_exactly(shape):
    def polynomial(axes):
        x = np.meshgrid(*(axis / length for axis, length in zip(axes, shape, strict=True)), indexing="ij")
        return np.prod([1 + part - part**5 for part in x], axis=0)

    coarse, *finer = nested_grids(shape, range(len(shape)))
    values = polynomial(coarse)
    assert finer and values.size < np.prod(shape) / 4
    for fine in finer:
        (place,) = [k for k in range(len(shape)) if len(fine[k]) > len(coarse[k])]
        with np.errstate(all="ignore"):
            values, coarse = (
                interpolated(values, place, stencils(1.0 * coarse[place], 1.0 * fine[place])),
                fine,
            )
    np.testing.assert_allclose(values, polynomial([np.arange(length) for length in shape]), rtol=1e-10)


def test_the_logarithm_of_a_rate_that_starts_near_zero_is_interpolated_exactly():
    rates = np.linspace(0.01, 1, 65)
    nodes = rates[nested_grids((65, 65), [0, 1])[0][0]]
    with np.errstate(all="ignore"):
        found = interpolated(np.log(nodes) + nodes**3, 0, stencils(nodes, rates))
    np.testing.assert_allclose(found, np.log(rates) + rates**3, atol=1e-9)


@pytest.mark.parametrize(
    ("steps", "together"),
    [([50], 1), ([30, 40, 48, 50], 4), ([20, 20, 20, 500], 3), ([10, 10, 100, 100, 2000], 2)],
)
def test_blocks_get_a_mesh_of_their_own_only_if_that_saves_steps(steps, together):
    assert blocks_together(np.array(steps)) == together
