"""Models as their authors wrote them: each has its right value, a warning, or a refusal that says where."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betaln
from scipy import special
from scipy.special import i0e

import jaxseason as js
from jaxseason.forcing import Window


def sis(transmission, period=365.0, **params):
    def field(t, y, p):
        new = transmission(t, y, p) * y.S * y.I
        return dict(S=p.gamma * y.I - new, I=new - p.gamma * y.I), dict(I=new)

    return js.Model(field, dict(S=1.0, I=0.0), "I", dict(gamma=0.1) | params, period)


def season(t, depth):
    return 1 + depth * jnp.cos(2 * jnp.pi * t / 365)


def test_a_change_in_a_later_period_is_named_with_its_time():
    model = sis(
        lambda t, y, p: 0.2 * season(t, 0.3) * jnp.where((t >= p.on) & (t < p.off), 0.4, 1), on=0.0, off=1e9
    )
    assert js.r0(model) == pytest.approx(0.8, rel=1e-6)
    for on, off in [(365, 1e9), (400, 1e9), (730, 1e9), (7300, 1e9), (7400, 7401), (98765, 1e9)]:
        with pytest.warns(js.ModelWarning, match=f"changes at t = {on},"):
            assert js.r0(model, dict(on=on, off=off)) == pytest.approx(2, rel=1e-6)
    with pytest.raises(js.ModelError, match="does not repeat"):
        js.r0(model, dict(on=100))


def test_a_forcing_in_other_units_is_refused_with_both_periods():
    holiday = Window(182, 63, inside=0.3, outside=1.0)
    with pytest.raises(js.ModelError, match=r"period 365, .* 52\."):
        js.r0(sis(lambda t, y, p: p.holiday(t), 52.0, holiday=holiday))


def test_months_from_one_are_refused_with_their_line():
    def monthly(t, y, p):
        return p.beta[(jnp.floor(t % 365 / 365 * 12) + p.first).astype(int)]

    model = sis(monthly, beta=[0.4, 0.3, 0.1, 0.06, 0.04, 0.03, 0.03, 0.03, 0.04, 0.06, 0.08, 0.12], first=1)
    for verb in (js.r0, js.elasticities, lambda model: js.simulate(model, [0, 365])):
        with pytest.raises(js.ModelError, match=rf"out of range.*py:{monthly.__code__.co_firstlineno + 1} "):
            verb(model)
    assert js.r0(model, dict(first=0)) == pytest.approx(1.075, rel=1e-6)


def test_a_tiny_floor_is_named():
    def field(t, y, p):
        new = 0.2 * season(t, 0.5) * y.S * jnp.maximum(y.I, p.floor) / 1e6
        return dict(S=4e-5 * (1e6 - y.S) - new, E=new - 0.12504 * y.E, I=0.125 * y.E - 0.10004 * y.I), dict(
            E=new
        )

    model = js.Model(field, dict(S=1e6 - 100, E=0.0, I=100.0), ["E", "I"], dict(floor=1e-12), 365.0)
    for floor in (1e-12, 1e-3):
        with pytest.raises(js.ModelError, match=r"See .*p\.floor"):
            js.r0(model, dict(floor=floor))
    assert js.r0(model, dict(floor=0)) == pytest.approx(1.933877375, rel=1e-6)


def test_an_even_power_has_a_gradient_by_its_exponent():
    def field(t, y, p):
        new = jnp.where(t % 365 <= 120, 0.5, 0.05) * y.S * y.I
        back = jnp.sin(2 * jnp.pi * (t + 47.5) / 730) ** p.n * y.V
        return dict(S=0.1 * y.I - new - 0.004 * y.S + back, V=0.004 * y.S - back, I=new - 0.1 * y.I), dict(
            I=new
        )

    found = js.elasticities(js.Model(field, dict(S=1.0, V=0.0, I=0.0), "I", dict(n=1000), 365.0))
    assert found.gradient.item() == pytest.approx(-1.50343e-5, rel=1e-4)


def test_a_gradient_that_is_infinite_or_lost_at_a_jump_is_named():
    def field(t, y, p):
        shape = jnp.pi * jnp.exp(-betaln(0.5, 1.2)) * ((1 + jnp.sin(2 * jnp.pi * (t - p.phase))) / 2) ** 0.7
        new = (shape + jnp.sqrt(p.extra)) * jnp.where(p.level < y.S, 2.0, 1.0) * y.I
        return dict(S=9 * (1 + 0.5 * jnp.cos(2 * jnp.pi * t) - y.S), I=new - y.I), dict(I=new)

    model = js.Model(field, dict(S=1.0, I=0.0), "I", dict(phase=0.0, extra=0.0, level=0.0), 1.0)
    with pytest.warns(js.ModelWarning, match="by extra is NaN: there is no finite derivative"):
        assert js.sweep(model, {}, gradients="all").gradient.sel(wrt="phase") == pytest.approx(0, abs=1e-6)
    with jax.enable_x64(True), pytest.warns(js.ModelWarning, match="by extra is NaN"):
        jax.grad(lambda p: js.r0(model, p))(dict(model.params))
    with pytest.warns(js.ModelWarning, match="by phase, extra, level is NaN: the field jumps"):
        js.sweep(model, {}, dict(extra=1.0, level=1.0), gradients="all")


def dengue(t, y, p):
    """After Mordecai et al. 2017, with each trait cut off by one `where`."""
    T = p.Tm + p.Ta * jnp.sin(2 * jnp.pi * t / 365)

    def briere(c, low, high):
        return jnp.where((low < T) & (high > T), c * T * (T - low) * jnp.sqrt(high - T), 0.0)

    def quadratic(c, low, high):
        return jnp.where((low < T) & (high > T), c * (T - low) * (high - T), 0.0)

    bite, death = briere(2.02e-4, 13.35, 40.08), 1 / quadratic(0.148, 9.16, 37.73)
    M, room = y.Sv + y.Ev + y.Iv, 2e4 * jnp.exp(-0.05 * (T - 29) ** 2 / (8.617e-5 * (T + 273) * 302))
    born = (
        briere(8.56e-3, 14.58, 34.61)
        * quadratic(5.99e-3, 13.56, 38.29)
        * briere(7.86e-5, 11.36, 39.17)
        / death
    )
    to_v = bite * briere(4.91e-4, 12.22, 37.46) * y.I / 1e4 * y.Sv
    to_h, ripening = bite * briere(8.49e-4, 17.05, 35.83) * y.Iv, briere(6.56e-5, 10.68, 45.9) * y.Ev
    rates = dict(
        Sv=born * M * jnp.maximum(1 - M / room, 0) - to_v - death * y.Sv,
        Ev=to_v - ripening - death * y.Ev,
        Iv=ripening - death * y.Iv,
    )
    return rates | dict(E=to_h - y.E / 5.9, I=y.E / 5.9 - y.I / 5), dict(Ev=to_v, E=to_h)


def test_traits_that_end_in_a_root_and_mosquitoes_that_crash():
    state = dict(Sv=15000, Ev=0, Iv=0, E=0, I=0)
    model = js.Model(dengue, state, ["Ev", "Iv", "E", "I"], dict(Tm=28.0, Ta=7.0), 365.0)
    assert js.elasticities(model, wrt="Tm").gradient.item() == pytest.approx(-0.4481, abs=1e-4)
    assert js.r0(model, dict(Tm=18, Ta=6.5)) == pytest.approx(0.278282, abs=1e-6)


@pytest.mark.parametrize("seasonal", [False, True])
def test_no_gradient_by_what_would_tip_the_balance_of_births_and_deaths(seasonal):
    def field(t, y, p):
        season = 1 + p.eps * jnp.cos(2 * jnp.pi * t) if seasonal else 1
        new = p.beta * y.S * y.I
        return dict(S=(p.births * season - p.deaths) * y.S - new, I=new - y.I), dict(I=new)

    params = dict(beta=2.0, births=0.3, deaths=0.3, eps=0.5)
    with pytest.warns(js.ModelWarning, match="by births, deaths is NaN: .* births just balance deaths"):
        found = js.elasticities(js.Model(field, dict(S=1.0, I=0.0), "I", params, 1.0), wrt=list(params))
    # R0 is beta times the mean of S, which is a Bessel function.
    swing = seasonal * 0.3 * 0.5 / (2 * np.pi)
    expected = [1, np.nan, np.nan, swing * special.i1(swing) / special.i0(swing)]
    np.testing.assert_allclose(found.elasticity.sel(wrt=list(params)), expected, atol=1e-5)


def test_births_that_just_replace_deaths_or_just_fail_to():
    def bats(t, y, p):
        new, births = 0.02 * y.S * y.I, p.k * jnp.exp(-130 * jnp.cos(jnp.pi * t) ** 2) * (y.S + y.I + y.R)
        return dict(S=births - new - 0.14 * y.S, I=new - 52.14 * y.I, R=52 * y.I - 0.14 * y.R), dict(I=new)

    model = js.Model(bats, dict(S=1e4, I=0, R=0), "I", dict(k=0.14 / i0e(65)), 1.0)
    assert js.r0(model) == pytest.approx(3.8385544, rel=1e-6)
    with pytest.warns(js.ModelWarning, match="population S dies out"):
        assert js.r0(model, dict(k=2.82)) == 0
    with pytest.raises(js.ModelError, match="grows without bound"):
        js.r0(model, dict(k=2.825))


@pytest.mark.slow
def test_doses_that_run_out_of_people_and_a_state_that_is_held_at_a_jump():
    def field(t, y, p):
        jabs = ((t % 365 >= 270) & (t % 365 < 330)) * jnp.minimum(p.doses, y.S)
        jabs += jnp.where(y.S > 5e5, p.steady, 0.0)
        new = 0.4 * season(t, 0.4) * y.S * y.I / 1e6
        return dict(S=y.V / 300 - jabs - new, V=jabs - y.V / 300, I=new - 0.2 * y.I), dict(I=new)

    model = js.Model(field, dict(S=1e6, V=0.0, I=0.0), "I", dict(doses=0.0, steady=0.0), 365.0)
    assert js.r0(model, dict(doses=14000)) == pytest.approx(0.6272359, rel=1e-6)
    assert js.r0(model, dict(doses=15000)) == pytest.approx(0.6187924, rel=1e-6)
    with pytest.raises(js.ModelError, match=r"stays at a level .*p\.steady"):
        js.r0(model, dict(steady=1e4))


@pytest.mark.parametrize("depth", [None, 0.5], ids=["steady", "seasonal"])
def test_a_share_that_is_clipped_settles_at_its_end(depth):
    def field(t, y, p):
        S, I = jnp.clip(y.S, 0, 1), jnp.clip(y.I, 0, 1)
        growth = 0.01 * (season(t, depth) if depth else 1) * S * (1 - S)
        return dict(S=growth - 0.2 * S * I, I=0.2 * S * I - 0.1 * I), dict(I=0.2 * S * I)

    for start in np.linspace(0.1, 1, 7):
        assert js.r0(js.Model(field, dict(S=start, I=0.0), "I", {}, 365.0)) == pytest.approx(2, rel=1e-6)
