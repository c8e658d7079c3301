"""The sine that a CPU can vectorise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxseason._tracing.sine import sine


@pytest.mark.parametrize(("quarters", "exact"), [(0, np.sin), (1, np.cos), (2, lambda x: -np.sin(x))])
def test_the_vectorised_sine_is_right_to_rounding(quarters, exact):
    x = np.concatenate([np.linspace(-40, 40, 20001), np.arange(-40, 40) * np.pi / 2, [1e-300, 2300.5, 1e5]])
    with jax.enable_x64(True):
        value, slope = jax.jit(lambda x: jax.jvp(lambda x: sine(x, quarters), (x,), (jnp.ones_like(x),)))(x)
    np.testing.assert_allclose(value, exact(x), rtol=1e-15, atol=5e-16)
    np.testing.assert_allclose(slope, exact(x + np.pi / 2), atol=1e-10)
    assert abs(np.asarray(value)).max() <= 1
