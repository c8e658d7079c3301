"""A refusal names the true cause, and its remedy works."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from tiny_model import in_subprocess

import jaxseason as js
from jaxseason import Status


def mixing(t, y, p):
    new = p.beta * y.S * y.I**p.alpha
    return dict(S=0.02 * (1 - y.S) - new, I=new - 50 * y.I), dict(I=new)


MIXING = js.Model(mixing, dict(S=0.1, I=1e-5), "I", dict(beta=300.0, alpha=1.0), 1.0)


@pytest.mark.parametrize(("alpha", "r0"), [(1.0, 6), (1.001, 0), (1.03, 0), (1.1, 0)])
def test_a_few_infected_do_not_spread_under_a_power_above_1(alpha, r0):
    assert js.r0(MIXING, dict(alpha=alpha)) == pytest.approx(r0, rel=1e-6, abs=0)


def test_a_power_below_1_is_named_with_its_line():
    def mended(t, y, p):
        new = p.beta * y.S * y.I * (y.I + 1e-6) ** (p.alpha - 1)
        return dict(S=0.02 * (1 - y.S) - new, I=new - 50 * y.I), dict(I=new)

    line = mixing.__code__.co_firstlineno + 1
    with pytest.raises(js.ModelError, match=rf"power below 1 .*py:{line} .*y.I \+ I0"):
        js.r0(MIXING, dict(alpha=0.97))
    assert js.sweep(MIXING, {}, dict(alpha=0.97)).status == Status.NOT_LINEARISABLE
    assert js.r0(MIXING.replace(field=mended), dict(alpha=0.97)) == pytest.approx(6 * 1e-6**-0.03, rel=1e-6)


def test_a_simulation_goes_on_when_the_susceptible_run_out():
    def field(t, y, p):
        new = 0.01 * (1 + 0.3 * jnp.cos(2 * jnp.pi * t / 365)) * y.S**p.a * y.I**0.8
        return dict(S=-new, I=new - 0.01 * y.I, R=0.01 * y.I), dict(I=new)

    model = js.Model(field, dict(S=199.0, I=1.0, R=0.0), "I", dict(a=0.8), 365.0)
    found = js.simulate(model, [0, 20, 100, 300])
    np.testing.assert_allclose(found.I[1:], [179.78791, 81.248252, 10.995755], rtol=1e-7)


def test_births_that_do_not_balance_deaths_are_named_and_shares_mend_them():
    def numbers(t, y, p):
        N = y.S + y.I + y.R
        new = 0.3 * (1 + 0.3 * jnp.cos(2 * jnp.pi * t / 365)) * y.S * y.I / N
        return dict(S=p.b * N - new - p.d * y.S, I=new - (0.1 + p.d) * y.I, R=0.1 * y.I - p.d * y.R), dict(
            I=new
        )

    def shares(t, y, p):
        new = 0.3 * (1 + 0.3 * jnp.cos(2 * jnp.pi * t / 365)) * y.S * y.I
        return dict(S=p.b - new - p.b * y.S, I=new - (0.1 + p.b) * y.I, R=0.1 * y.I - p.b * y.R), dict(I=new)

    model = js.Model(numbers, dict(S=1e5, I=0.0, R=0.0), "I", dict(b=2.5e-5, d=3e-5), 365.0)
    for births, fate in [(2.5e-5, "shrinks for ever"), (9e-5, "grows without bound")]:
        with pytest.raises(js.ModelError, match=f"population S {fate}.* in shares"):
            js.r0(model, dict(b=births))
    mended = model.replace(field=shares, state=dict(S=1.0, I=0.0, R=0.0))
    assert js.r0(mended) == pytest.approx(0.3 / (0.1 + 2.5e-5), rel=1e-6)


def test_too_many_jumps_are_flagged_and_fewer_are_not():
    def field(t, y, p):
        new = jnp.where((t * p.count) % 1 < 0.5, 3.0, 1.0) * y.I
        return dict(I=new - y.I), dict(I=new)

    model = js.Model(field, dict(I=0.0), "I", dict(count=1.0), 1.0)
    with pytest.raises(js.ModelError, match="over 500,000 jumps"):
        js.r0(model, dict(count=600_000.0))
    for count in (100.0, 3000.0):
        assert js.r0(model, dict(count=count)) == pytest.approx(2, rel=1e-6)


def test_a_tolerance_that_rounding_defeats_is_flagged_and_a_looser_one_is_met():
    def field(t, y, p):
        new = 1e7 * y.N * y.I
        return dict(N=y.N * (p.surplus + jnp.cos(2 * jnp.pi * t) - y.N), I=new - y.I), dict(I=new)

    model = js.Model(field, dict(N=1e-7, I=0.0), "I", dict(surplus=1e-7), 1.0)
    assert js.sweep(model, {}, rtol=1e-12).status == Status.TOLERANCE_NOT_MET
    assert js.r0(model, rtol=1e-4) == pytest.approx(1, rel=1e-4)
    with pytest.raises(js.ModelError, match="Loosen rtol") as refusal:
        js.r0(model, rtol=1e-12)
    offered = float(str(refusal.value).split(": ")[-1].split()[0])
    assert js.r0(model, rtol=offered) == pytest.approx(1, rel=3 * offered)


FORKED = """
import multiprocessing
def child(_):
    try:
        return js.r0(MODEL)
    except js.ModelError as error:
        return str(error)

js.r0(MODEL)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(child, [0]).get(60)[0])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_process_that_is_forked_after_a_first_call_is_told_to_spawn():
    process = in_subprocess(FORKED)
    assert 'get_context("spawn")' in process.stdout, process.stderr
