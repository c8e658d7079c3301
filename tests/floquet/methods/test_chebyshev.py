"""The stabilised step: its order, and what it does to fast modes."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._floquet.methods import chebyshev
from jaxseason._floquet.problem.mesh import Step


def stepped(rates, z, length, stiffness):
    step = Step(
        jnp.zeros(1), length + jnp.zeros(1), jnp.zeros(1), 9 + jnp.zeros(1), 0.0, jnp.array([stiffness])
    )
    return z + chebyshev.change_over(rates, step, z)


def test_one_step_has_an_error_of_order_six():
    with jax.enable_x64(True):
        step = jax.jit(lambda h: stepped(lambda t, z: jnp.exp(t) * z, jnp.ones(1), h, 100 / h))
        coarse, fine = (float(step(h)[0]) - np.exp(np.expm1(h)) for h in (0.1, 0.05))
    assert 5.8 < np.log2(coarse / fine) < 6.4


def test_no_mode_grows_and_the_fast_ones_are_damped():
    rates = np.geomspace(1e-3, 3e4, 2000)
    with jax.enable_x64(True):
        factors = np.array(jax.jit(lambda z: stepped(lambda t, z: -rates * z, z, 1.0, 3e4))(jnp.ones(2000)))
    assert abs(factors).max() < 1 and abs(factors[rates > 5]).max() < 0.06
