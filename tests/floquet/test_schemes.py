"""The two methods of integration, by their order of convergence, and the Perron root against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxseason._floquet import explicit, implicit
from jaxseason._floquet.linearised import Drift, Dynamics
from jaxseason._floquet.mesh import EvenMesh
from jaxseason._floquet.perron import perron


def drift(t, y, xp=jnp):
    return (1 + xp.sin(t)) - y**2


def linear(t, y, x, xp=jnp):
    return xp.stack([y[0] * x[1] - x[0], (1 + xp.cos(t)) * x[0] + 2 * x[1]])


@pytest.mark.parametrize("scheme", [explicit, implicit])
def test_the_monodromy_converges_with_order_5(scheme):
    def whole(t, z):
        return [drift(t, z[0], np), *linear(t, z, z[1:].reshape(2, 2), np).ravel()]

    end = solve_ivp(whole, (0, 2), [1.5, 1, 0, 0, 1], "DOP853", rtol=1e-13, atol=1e-14).y[1:, -1]
    exact = np.log(np.linalg.eigvals(end.reshape(2, 2)).max())
    dynamics = Dynamics(Drift(drift, lambda t, y, x: -2 * y * x, None), linear, moments=list)

    @jax.jit
    def log_radius(steps):
        mesh = EvenMesh(jnp.array([[0.0], [2.0]]), steps[None])
        return scheme.monodromy(dynamics, mesh, jnp.full((1, 8), 1.5), 2).log_radius[0]

    with jax.enable_x64(True):
        coarse, fine = (float(log_radius(jnp.array(steps))) - exact for steps in (32, 64))
    assert np.log2(abs(coarse / fine)) == pytest.approx(5, abs=0.5)


def test_repeated_squaring_agrees_with_lapack():
    draw = np.random.default_rng(0)
    sparse = draw.lognormal(0, 2, (200, 5, 5)) * (draw.random((200, 5, 5)) < 0.3) + 0.1 * np.eye(5)
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(perron)(np.moveaxis(sparse, 0, -1)).log_radius)
    np.testing.assert_allclose(np.exp(found), abs(np.linalg.eigvals(sparse)).max(1), rtol=1e-10)
