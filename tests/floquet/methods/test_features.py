"""Jumps, kinks and bumps that reach the field through a compartment, and those that only a gradient sees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import i0e
from user_jit import jit

import jaxseason as js
from benchmarks import random_models, random_orbits
from benchmarks.gpu_check import kernels_of
from jaxseason._sweep.bench import bench

OMEGA, DRAIN = 2 * np.pi / 365, 0.02
AMPLITUDE = DRAIN / np.hypot(DRAIN, OMEGA)
PHASES = np.linspace(0, 365, 73)


def over_the_mark(water, days, xp=jnp):
    """The water settles on 1 + AMPLITUDE cos(ω t − a phase), so this is positive for `days` a year."""
    return water - 1 - AMPLITUDE * xp.cos(OMEGA * days / 2)


def flooded(infections, **params):
    def field(t, y, p):
        new = infections(y, p)
        return dict(W=DRAIN * (1 + jnp.cos(OMEGA * (t - p.peak)) - y.W), I=new - 0.05 * y.I), dict(I=new)

    return js.Model(field, dict(W=1.0, I=0.0), ["I"], dict(days=5.0, peak=0.0) | params, 365.0)


FLOOD = flooded(lambda y, p: 0.045 * jnp.where(over_the_mark(y.W, p.days) > 0, 11.0, 1.0) * y.I)


def flood_r0(days):
    return 0.9 * (1 + 10 * days / 365)


def mean_over_the_year(shape, days):
    def at(t):
        return shape(over_the_mark(1 + AMPLITUDE * np.cos(OMEGA * t), days, np))

    return quad(at, 0, 182.5, points=[days / 2, days, 2 * days], epsrel=1e-11, epsabs=0)[0] / 182.5


def test_a_flood_counts_at_every_phase_and_down_to_a_thousandth_of_the_period():
    found = js.sweep(FLOOD, dict(days=[5, 2, 0.5, 0.37], peak=PHASES))
    np.testing.assert_allclose(found.r0, flood_r0(found.days) + 0 * found.peak, rtol=1e-6)


def test_every_verb_sees_the_flood():
    assert js.check(FLOOD).r0 == pytest.approx(1.023288, abs=1e-6)
    growth, short = 0.05 * (flood_r0(1) - 1), dict(days=1.0, peak=17.0)
    assert js.r0_averaged(FLOOD, short) == pytest.approx(flood_r0(1), rel=1e-6)
    assert js.growth_rate(FLOOD, short) == pytest.approx(growth, rel=1e-6)
    assert js.monodromy(FLOOD, short).values.item() == pytest.approx(np.exp(365 * growth), rel=3e-6)


def test_a_flood_that_starts_an_outbreak_is_the_same_as_a_window_in_time():
    def windowed(t, y, p):
        crest = np.arctan2(OMEGA, DRAIN) / OMEGA
        new = 0.045 * jnp.where(abs(t % 365 - crest) < 2.5, 11.0, 1.0) * y.I
        return dict(I=new - 0.05 * y.I), dict(I=new)

    models = FLOOD, js.Model(windowed, dict(I=0.0), "I", {}, 365.0)
    found, wanted = (js.outbreak_probability(model, [0, 30, 200], rtol=1e-4).I for model in models)
    np.testing.assert_allclose(found, wanted, rtol=3e-4)


@pytest.mark.slow
def test_a_point_between_neighbours_that_stay_dry_finds_its_own_flood():
    model = flooded(
        lambda y, p: (
            p.beta * jnp.where(over_the_mark(y.W, 0.5) > p.room * (abs(p.beta - p.wet) > 1e-9), 11, 1) * y.I
        ),
        beta=0.045,
        room=0.1,
        wet=0.0,
    )
    grid = dict(beta=np.linspace(0.04, 0.05, 47), peak=np.linspace(0, 365, 47))
    params = dict(wet=grid["beta"][21])
    assert bench(model, grid, params).finished["from neighbours"] > 0.6 * 47**2
    found = js.sweep(model, grid, params)
    days = 0.5 * (found.beta == params["wet"]) + 0 * found.peak
    np.testing.assert_allclose(found.r0, found.beta / 0.045 * flood_r0(days), rtol=1e-6)


@pytest.mark.slow
def test_a_guard_on_the_whole_flow_and_a_smooth_flood():
    def infections(y, p):
        excess = over_the_mark(y.W, p.days)
        return jnp.maximum(0, p.kink * excess * y.I) + (0.045 + p.ramp * (1 + jnp.tanh(excess / 1e-5))) * y.I

    model = flooded(infections, kink=0.0, ramp=0.0, days=1.0, peak=100.0)
    kinked = 0.9 + 1e4 * mean_over_the_year(lambda x: max(x, 0), 1) / 0.05
    smooth = 0.9 + mean_over_the_year(lambda x: 1 + np.tanh(x / 1e-5), 1) / 0.05
    assert js.r0(model, dict(kink=1e4)) == pytest.approx(kinked, rel=1e-6)
    assert js.r0(model, dict(ramp=1.0)) == pytest.approx(smooth, rel=1e-6)
    slope = js.sweep(model, {}, gradients="ramp").gradient.item()
    assert slope == pytest.approx(smooth - 0.9, rel=1e-5)


@pytest.mark.slow
def test_a_flood_under_jit():
    with jax.enable_x64(True):
        found = jit(jax.vmap(lambda peak: js.r0(FLOOD, dict(peak=peak, days=0.5))))(PHASES[:8])
    np.testing.assert_allclose(found, flood_r0(0.5), rtol=1e-6)


@pytest.mark.slow
def test_a_flood_that_acts_through_a_delay():
    def infections(y, p):
        then = js.past(y, p.lag)
        return (
            0.045 * jnp.where(over_the_mark(then.W, p.days) > 0, 11.0, 1.0) * (y.I + p.late * (then.I - y.I))
        )

    model = flooded(infections, lag=20.0, late=0.0)
    for days, peak in [(5.0, 0.0), (0.5, 77.0)]:
        assert js.r0(model, dict(days=days, peak=peak)) == pytest.approx(flood_r0(days), rel=1e-6)
    # With the infected read late too, the flood is a window in time.
    crest = np.arctan2(OMEGA, DRAIN) / OMEGA + 20

    def windowed(t, y, p):
        new = 0.045 * jnp.where(abs(t % 365 - crest) < 1, 11.0, 1.0) * js.past(y, 20.0).I
        return dict(I=new - 0.05 * y.I), dict(I=new)

    wanted = js.r0(js.Model(windowed, dict(I=0.0), "I", {}, 365.0))
    assert js.r0(model, dict(late=1.0, days=2.0)) == pytest.approx(wanted, rel=2e-6)


def test_a_field_that_can_have_no_such_feature_runs_no_search_for_them():
    def kernels(infections):
        return {signature.function.__name__ for signature in kernels_of(lambda: js.r0(flooded(infections)))}

    tame = kernels(lambda y, p: 1 - jnp.exp(-0.045 * y.W * jnp.maximum(y.I, 0) / (1 + y.W + y.I)))
    assert kernels(lambda y, p: 0.045 * y.I / (1 + (y.W - 1) ** 2)) - tame == {"features"}


def test_a_pulse_that_carries_a_compartment_across_a_level_leaves_no_silent_gradient():
    def field(t, y, p):
        new = p.beta * y.S * y.I
        return dict(S=2 * (1 - y.S) + jnp.where(p.level > y.S, 1.0, 0.0) - new, I=new - y.I), dict(I=new)

    pulses = [js.Pulse(0.0, lambda y, p: dict(S=0.5 * y.S))]
    model = js.Model(field, dict(S=1.0, I=0.0), ["I"], dict(beta=2.0, level=0.7), 1.0, pulses=pulses)
    with pytest.warns(js.ModelWarning, match="level is NaN: the field jumps"):
        assert js.sweep(model, {}, gradients="level").gradient.isnull().all()
    up, down = (js.r0(model, dict(level=0.7 + step), rtol=1e-8) for step in (1e-3, -1e-3))
    assert (up - down) / 2e-3 == pytest.approx(0.542225, rel=1e-4)


def bumpy(t, y, p):
    bump = jnp.exp((jnp.cos(OMEGA * (t - p.peak)) - 1) / (OMEGA * p.width) ** 2)
    new = 0.05 * (1 + 0.3 * jnp.cos(OMEGA * t) + p.height * jnp.exp(-4 * p.x**2) * bump) * y.I
    return dict(I=new - 0.03 * y.I), dict(I=new)


BUMP = js.Model(bumpy, dict(I=0.0), ["I"], dict(height=5.0, x=0.0, width=2.0, peak=0.0), 365.0)


@pytest.mark.parametrize("width", [2.0, 3.0, 9.0])
def test_a_narrow_bump_meets_its_stated_error_at_every_phase(width):
    grid = dict(x=(np.arange(64) - 30) * 10 / 63, peak=np.linspace(0, 365, 64))
    found = js.sweep(BUMP, grid, dict(width=width))
    error = abs(found.r0 / (5 / 3 * (1 + 5 * np.exp(-4 * found.x**2) * i0e((OMEGA * width) ** -2))) - 1)
    assert error.max() <= 1e-6 and (error <= np.maximum(found.error, 1e-7)).all()


@pytest.mark.parametrize("width", [0.4, 2.0])
def test_a_bump_of_height_0_has_its_gradient(width):
    found = js.sweep(BUMP, dict(peak=PHASES), dict(height=0.0, width=width), gradients="height")
    np.testing.assert_allclose(found.gradient, 5 / 3 * i0e((OMEGA * width) ** -2), rtol=1e-6)


@pytest.mark.slow
def test_random_floods_with_a_pulse_agree_with_plain_integration():
    table = random_orbits.single_points(random_orbits.THROUGH_A_COMPARTMENT[1], [0, 1, 2, 3, 28])
    assert random_models.passes(table), table.to_string()
