"""Loops that run on NumPy and under a trace."""

import jax
import numpy as np
import pytest

from jaxseason._floquet.batching.loops import iterate


@pytest.mark.parametrize("count", [5, 100])
@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["numpy", "traced"])
def test_each_lane_of_a_loop_stops_by_itself(run, count):
    def powers(exponents, wanted):
        return iterate(
            lambda most, x, _, turn: (2 * x, turn + 1 < most), exponents, 0 * exponents + 1, wanted
        )

    exponents = np.arange(count) % 7 + 1
    np.testing.assert_array_equal(
        run(powers)(exponents, exponents != 3), np.where(exponents != 3, 2**exponents, 1)
    )
