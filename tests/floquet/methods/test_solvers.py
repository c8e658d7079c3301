"""The two diffrax solvers by their order of convergence, under diffrax's own loop."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxseason._floquet.methods.lawson import Lawson5
from jaxseason._floquet.methods.radau import Radau5


def field(t, z, xp=jnp):
    return xp.stack([1 + xp.sin(t) - z[0] ** 2, z[0] * z[2] - z[1], (1 + xp.cos(t)) * z[1] + 2 * z[2]])


@pytest.mark.parametrize(
    "solver", [Lawson5(), Lawson5(unrolled=True), Radau5()], ids=["rolled", "unrolled", "radau"]
)
def test_a_solver_has_order_5_under_diffeqsolve(solver):
    exact = solve_ivp(field, (0, 2), [1.5, 1, 0], "DOP853", args=[np], rtol=1e-13, atol=1e-14).y[:, -1]

    @jax.jit
    def end(steps):
        term, start = diffrax.ODETerm(lambda t, z, _: field(t, z)), jnp.array([1.5, 1.0, 0.0])
        return diffrax.diffeqsolve(
            term, solver, 0.0, 2.0, 2 / steps, start, adjoint=diffrax.ForwardMode()
        ).ys[0]

    with jax.enable_x64(True):
        coarse, fine = (abs(np.asarray(end(steps)) - exact).max() for steps in (32.0, 64.0))
    assert np.log2(coarse / fine) == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("as_tree", [False, True], ids=["vector", "dict"])
def test_radau_controls_its_steps_on_a_stiff_plain_state_and_gives_dense_output(as_tree):
    """u = cos t and v = sin t, and both are pulled hard towards those."""

    def rates(t, z, _):
        u, v = (z["u"], z["v"]) if as_tree else z
        change = -1e6 * (u - jnp.cos(t)) - jnp.sin(t), u + (jnp.sin(t) - v)
        return dict(zip("uv", change, strict=True)) if as_tree else jnp.stack(change)

    times = np.linspace(0, 1.5, 7)
    with jax.enable_x64(True):
        start = dict(u=jnp.ones(()), v=jnp.zeros(())) if as_tree else jnp.array([1.0, 0.0])
        options = dict(saveat=diffrax.SaveAt(ts=times), stepsize_controller=diffrax.PIDController(1e-9, 1e-9))
        found = diffrax.diffeqsolve(
            diffrax.ODETerm(rates), Radau5(), 0.0, 1.5, 0.1, start, adjoint=diffrax.ForwardMode(), **options
        )
    values = np.column_stack([found.ys["u"], found.ys["v"]]) if as_tree else found.ys
    np.testing.assert_allclose(values, np.column_stack([np.cos(times), np.sin(times)]), atol=1e-6)
    assert int(found.stats["num_steps"]) < 300
