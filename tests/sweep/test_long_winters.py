"""Seasons without transmission, in which the infected compartments drift hundreds of decades apart."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxseason as js


def wintering(t, y, p):
    """Transmission stops on day 200, and frost comes on day 300. The hosts' quick `swap` makes it stiff."""
    bites, death = jnp.where(t % 365 < 200, p.pace, 0.0), p.pace * jnp.where(t % 365 < 300, 0.05, p.frost)
    new, swap = dict(H=bites * y.V, V=bites * y.H), p.swap * (y.H - y.G)
    return dict(H=new["H"] - p.pace * y.H - swap, G=swap - p.pace * y.G, V=new["V"] - death * y.V), new


MODEL = js.Model(
    wintering, dict(H=0.0, G=0.0, V=0.0), ("H", "G", "V"), dict(frost=4.0, swap=300.0, pace=1.0), 365
)


def log_multiplier(divisor, frost=4.0, swap=300.0, pace=1.0):
    """The summer leaves only its fastest mode, and the winter thins the hosts and the vectors of that."""
    bites = pace / divisor
    rates, modes = np.linalg.eigh(
        [[-pace - swap, swap, bites], [swap, -pace - swap, 0], [bites, 0, -0.05 * pace]]
    )
    hosts, vectors = modes[:2, -1].sum() ** 2 / 2, modes[2, -1] ** 2
    return 200 * rates[-1] + np.logaddexp(
        np.log(hosts) - 165 * pace, np.log(vectors) - (5 + 65 * frost) * pace
    )


def exact_r0(**params):
    return brentq(lambda divisor: log_multiplier(divisor, **params), 0.3, 3, xtol=1e-12)


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
def test_the_infected_that_outlast_a_winter_may_be_the_fewest_at_its_start(rtol):
    """The hosts fall 40 decades below the vectors, and then the frost takes the vectors far below them."""
    found = js.sweep(MODEL, dict(frost=[3.0, 50.0]), rtol=rtol)
    np.testing.assert_allclose(found.r0, [exact_r0(frost=x) for x in found.frost.values], rtol=rtol)


@pytest.mark.parametrize(
    "options", [dict(rtol=1e-2), dict(solver=diffrax.Tsit5())], ids=["loose", "another solver"]
)
@pytest.mark.parametrize("pace", [8.0, 30.0])
def test_where_no_float_holds_them_the_value_is_right_or_flagged(pace, options):
    params = dict(swap=1.0, pace=pace)
    found = js.sweep(MODEL, {}, params, **options)
    if found.status != js.Status.TOLERANCE_NOT_MET:
        assert found.r0 == pytest.approx(exact_r0(**params), rel=options.get("rtol", 1e-6))


@pytest.mark.parametrize(
    "solver",
    [diffrax.Tsit5(), pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)],
    ids=["Tsit5", "Kvaerno5"],
)
def test_another_solver_follows_them_too(solver):
    found = js.growth_rate(MODEL, dict(swap=1.0), solver=solver)
    assert found == pytest.approx(log_multiplier(1.0, swap=1.0) / 365, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [0.0, 0.5])
def test_another_solver_refills_a_chain_that_a_pulse_has_emptied(kept):
    """Relative errors of entries that start from 0 must not stall it, nor must the flood's switch."""

    def field(t, y, p):
        new, onward = jnp.where(y.W > 1, 0.3, 0.0) * y.I, 2 * y.E
        rates = dict(E=jnp.append(new, onward[:-1]) - onward, I=onward[-1] - 0.1 * y.I)
        return rates | dict(W=1 + jnp.sin(2 * jnp.pi * t / 100) - y.W), dict(E=jnp.zeros(8).at[0].set(new))

    cull = js.Pulse(30, lambda y, p: dict(E=0 * y.E, I=p.kept * y.I))
    model = js.Model(
        field, dict(W=1.0, E=np.zeros(8), I=0.0), ("E", "I"), dict(kept=kept), 100, pulses=[cull]
    )
    assert js.r0(model, solver=diffrax.Tsit5()) == pytest.approx(js.r0(model), rel=2e-6)
