"""Each case stands for a kind of fault in R0 codes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hard_models import (
    AGES,
    BOOM_AND_BUST,
    HOST_VECTOR,
    MASS_ACTION,
    PULSE,
    SEIR,
    SIR,
    TWO_STRAINS,
    UNDECLARED_PULSE,
    season,
    sir_rates,
)
from scipy.integrate import solve_ivp
from scipy.special import i0e

import jaxseason as js
from jaxseason import Status

SIR_CASES = pd.DataFrame.from_dict(
    dict(
        closed=(0.3, 0.8, 0.1, 3.0),
        silent=(0.0, 0.8, 0.1, 0.0),
        tiny=(1e-7, 0.8, 0.1, 1e-6),
        huge=(1e5, 0.8, 0.1, 1e6),
        overflow=(40.0, 1.0, 20.0, 2.0),
    ),
    orient="index",
    columns=["beta", "eps", "gamma", "r0"],
)
CASES = dict(
    mass_action=(MASS_ACTION, {}, 3.0),
    pulse=(PULSE, {}, 20 / 36.5),
    undeclared_pulse=(UNDECLARED_PULSE, {}, 20 / 36.5),
    thousandth_of_the_period=(UNDECLARED_PULSE, dict(start=217.3, length=0.365), 0.2),
    near_tie=(TWO_STRAINS, {}, 1.5001),
    near_tie_reversed=(TWO_STRAINS, dict(beta_b=0.29998), 1.5),
    exact_tie=(TWO_STRAINS, dict(beta_b=0.3), 1.5),
    host_vector=(HOST_VECTOR, {}, 0.9852096993),
    slow_births=(SEIR, {}, 1.933877375),
    stiff=(SEIR, dict(sigma=1440.0), 1.999182905),
    ages=(AGES, {}, 1.609349157),
    no_mosquitoes=(js.catalogue.load("malaria_larval"), dict(b=4.0), 0.0),
)


def exactly(value):
    return pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", SIR_CASES.index)
def test_sir_from_0_to_a_million(name):
    *params, r0 = SIR_CASES.loc[name].items()
    assert js.r0(SIR, dict(params)) == exactly(r0[1])


@pytest.mark.filterwarnings("ignore:R0 is 0")
@pytest.mark.parametrize("name", CASES)
def test_r0(name):
    model, params, r0 = CASES[name]
    assert js.r0(model, params) == exactly(r0)


def test_a_sweep_mixes_hard_points_with_bad_ones():
    bad = pd.DataFrame(dict(beta=[np.nan, -0.3, 0.3, 0.3], eps=0.8, gamma=[0.1, 0.1, -0.1, 0.0]))
    points = pd.concat([SIR_CASES.drop(columns="r0"), bad], ignore_index=True)
    with pytest.warns(js.ModelWarning, match="by beta is NaN at some points: R0 is 0"):
        found = js.sweep(SIR, points, gradients="beta")
    reasons = [Status.MISSING_INPUT, Status.NEGATIVE_INFECTION, Status.NO_WAY_OUT, Status.NO_WAY_OUT]
    assert found.status.values.tolist() == [Status.OK] * 5 + reasons
    np.testing.assert_allclose(found.r0[:5], SIR_CASES.r0, rtol=1e-6)
    np.testing.assert_allclose(found.gradient[[0, 2, 3, 4], 0], [10, 10, 10, 1 / 20], rtol=1e-5)
    assert found.r0[5:].isnull().all() and found.gradient[5:].isnull().all()


def test_the_mesh_follows_jumps_that_are_swept_and_differentiated():
    lengths = np.array([0.01, 1.0, 200.0])
    found = js.sweep(PULSE, dict(length=lengths, start=[0.0, 100.0]), gradients=["length", "start"])
    np.testing.assert_allclose(found.r0.T, [lengths * 20 / 36.5] * 2, rtol=1e-6)
    np.testing.assert_allclose(found.gradient.sel(wrt="length"), 20 / 36.5, rtol=1e-5)
    np.testing.assert_allclose(found.gradient.sel(wrt="start", start=100.0), 0, atol=1e-6)


def test_a_narrow_smooth_bump_is_not_stepped_over():
    def bump(t, y, p):
        return sir_rates(jnp.exp(p.sharpness * (jnp.cos(2 * jnp.pi * (t - p.peak) / 365) - 1)) * y.I, y, p)

    model = js.Model(bump, SIR.state, ["I"], dict(sharpness=1.0, peak=123.4, gamma=0.01), 365.0)
    # The last is a thousandth of the period wide at half its height.
    for sharpness in (10.0, 1e3, 1.4e5):
        assert js.r0(model, dict(sharpness=sharpness)) == exactly(i0e(sharpness) / 0.01)


def test_guards_against_negative_compartments_do_not_change_r0():
    def guarded(t, y, p):
        I, force = y.I, 1 - jnp.exp(-y.I)
        same = [jnp.maximum(I, 0), jnp.clip(I, 0, 1), jax.nn.relu(I), jnp.abs(-I), jnp.maximum(0, force)]
        same += [jnp.where(I > 0, I, 0), jnp.where(y.S * I <= 0, 0, I), jnp.sign(I) * I, jnp.minimum(I, y.S)]
        nobody = y.R + I
        share = jnp.where(nobody > 0, I / jnp.where(nobody > 0, nobody, 1), 0)
        return sir_rates(p.beta * (sum(same) + share + jnp.maximum(-I, 0)), y, p)

    model = js.Model(guarded, dict(S=1.0, I=0.0, R=0.0), "I", dict(beta=0.1, gamma=0.1), 365.0)
    found = js.sweep(model, {}, gradients="beta")
    assert found.r0.item() == exactly(9.0) and found.gradient.item() == exactly(90.0)


def test_a_narrow_season_is_found_behind_a_guard_on_the_whole_flow():
    def cut_off(t, y, p):
        return sir_rates(jnp.maximum(0, (jnp.cos(2 * jnp.pi * (t - 99) / 365) - np.cos(0.01)) * y.I), y, p)

    model = js.Model(cut_off, SIR.state, ["I"], dict(gamma=1e-3), 365.0)
    assert js.r0(model) == exactly((np.sin(0.01) - 0.01 * np.cos(0.01)) / np.pi / 1e-3)


def test_a_closed_population_shares_itself_out_by_the_seasons():
    def vaccinated(t, y, p):
        new, moved = 0.4 * y.S * y.I, p.rate * season(t, p) * y.S - p.waning * y.V
        born = 1e-4 * (y.S + y.V + y.I)
        return dict(S=born - new - moved - 1e-4 * y.S, V=moved - 1e-4 * y.V, I=new - 0.1 * y.I), dict(I=new)

    def susceptible(t, S, rate):
        return 0.0101 * (2 - S) - rate * (1 + 0.9 * np.cos(2 * np.pi * t / 365)) * S

    def exact(rate):
        options = dict(args=[rate], t_eval=np.arange(3650, 4015), rtol=1e-12, atol=1e-14, method="DOP853")
        return 4 * solve_ivp(susceptible, (0, 4015), [1.0], **options).y.mean()

    params = dict(rate=0.02, waning=0.01, eps=0.9, peak=0.0, year=365.0)
    found = js.sweep(js.Model(vaccinated, dict(S=0.5, V=1.5, I=0), "I", params, 365.0), {}, gradients="rate")
    assert found.r0.item() == exactly(exact(0.02))
    assert found.gradient.item() == pytest.approx((exact(0.02001) - exact(0.01999)) / 2e-5, rel=1e-5)


def test_infected_in_the_state_of_a_closed_population_get_one_warning():
    model = MASS_ACTION.replace(state=dict(S=990.0, I=10.0, R=0.0))
    with pytest.warns(js.ModelWarning, match="S = 990"):
        assert js.r0(model) == exactly(2.97)
    assert js.r0(model) == exactly(2.97)


@pytest.mark.filterwarnings("ignore:R0 is 0")
@pytest.mark.parametrize("swing", [0.01, 0.3])
@pytest.mark.parametrize("trend", [-1e-2, -1e-5, 1e-6, 1e-4, 1e-2])
def test_a_population_is_extinct_only_if_it_really_dies_out(trend, swing):
    assert js.r0(BOOM_AND_BUST, dict(trend=trend, swing=swing)) == exactly(max(200 * trend, 0))


def test_the_search_leaves_an_unstable_orbit_and_never_ends_on_one():
    assert js.r0(BOOM_AND_BUST.replace(state=dict(N=1e-30, I=0.0))) == exactly(2.0)
    with pytest.raises(js.ModelError, match="unstable"):
        js.r0(BOOM_AND_BUST.replace(state=dict(N=0.0, I=0.0)))


def test_r0_rises_as_a_square_root_where_mosquitoes_begin_to_persist():
    model = js.catalogue.load("malaria_larval")
    p = model.params
    critical = (p["d_l"] + p["r_v"]) * p["d_v"] / p["r_v"]
    with pytest.warns(js.ModelWarning, match="population S_v dies out"):
        below, near, far = (js.r0(model, dict(b=critical * kappa)) for kappa in (0.9999, 1.000001, 1.0001))
    assert below == 0 and far / near == pytest.approx(10, rel=1e-3)


@pytest.mark.filterwarnings("ignore:R0 is 0")
@pytest.mark.parametrize(("T_mean", "r0"), [(18.6405, 0), (18.6414, 0), (18.65, 1.72465)])
def test_an_orbit_that_attracts_only_on_coarse_meshes_is_not_trusted(T_mean, r0):
    """Mosquitoes persist from 18.64141, where the mean of births less deaths passes 0."""
    model = js.catalogue.load("malaria_thermal", "persistence")
    assert js.r0(model, dict(T_mean=T_mean), rtol=1e-3) == pytest.approx(r0, rel=1e-3, abs=0)


def test_dead_rodents_are_named_as_the_cause():
    with pytest.raises(js.ModelError, match="died out"):
        js.r0(js.catalogue.load("lassa"), dict(a=0.0))


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        (dict(year=360.0), "does not repeat"),
        (dict(imported=1e-9), "imported"),
        (dict(eps=1.2), "new infection is negative"),
        (dict(gamma=-4e-5), "no way out"),
        (dict(sigma=-1e-5), "positive entry off its diagonal"),
        (dict(mu=0.0), "grows without bound"),
        (dict(births=-1e-5), "goes negative"),
        (dict(beta=np.nan), "NaN.*beta"),
    ],
)
def test_a_broken_assumption_is_named(params, cause):
    with pytest.raises(js.ModelError, match=cause):
        js.r0(SEIR, params)


def test_an_orbit_of_another_period_is_refused():
    def cycling(t, y, p):
        eaten, new = y.prey * y.predator / (1 + y.prey), 0.1 * y.prey * y.I
        prey, predator = y.prey * (1 - y.prey / 4) - eaten, eaten - 0.5 * y.predator
        return dict(prey=prey, predator=predator, I=new - y.I), dict(I=new)

    with pytest.raises(js.ModelError, match="no orbit of this period"):
        js.r0(js.Model(cycling, dict(prey=1.5, predator=1.0, I=0.0), ["I"], {}, 5.0))


def test_a_strain_is_not_seeded_in_its_trough_by_one_that_loses():
    def field(t, y, p):
        wild, calm = p.beta * (1 + 0.5 * jnp.sin(2 * jnp.pi * t / 365 + 3.2)) * y.A, 0.01 * y.B
        rates = dict(A=wild + 0.01 * y.B - 1.5 * y.A, B=calm - 0.05 * y.B, C=0.1 * y.A - 0.5 * y.C)
        return rates, dict(A=wild, B=calm)

    model = js.Model(field, dict(A=0.0, B=0.0, C=0.0), ["A", "B", "C"], dict(beta=1.0), 365.0)
    for count in (8, 2048):  # from a cold start, and from neighbours
        found = js.sweep(model, dict(beta=np.linspace(1, 2, count)))
        np.testing.assert_allclose(found.r0, found.beta / 1.5, rtol=1e-6)


def test_strains_that_are_integrated_apart_have_the_gradient_of_the_one_that_wins():
    """A feeds B, and dips by hundreds of decades below it. With `back`, B would feed A too."""

    def field(t, y, p):
        swing = jnp.sin(2 * jnp.pi * t)
        wild, calm = p.a * (1 + swing) * y.A, p.b * (1 - swing) * y.B
        rates = dict(A=wild - 3000 * y.A + p.back * y.B, B=calm - 3000 * y.B + p.onward * y.A)
        return rates, dict(A=wild, B=calm)

    model = js.Model(
        field, dict(A=0.0, B=0.0), ["A", "B"], dict(a=6000.0, b=4500.0, onward=9.0, back=0.0), 1.0
    )
    with pytest.warns(js.ModelWarning, match="gradient by back is NaN.*feed each other"):
        found = js.sweep(model, dict(b=[5900.0, 6100.0]), gradients="all")
    np.testing.assert_allclose(found.r0, [2, 6100 / 3000], rtol=1e-6)
    expected = [[1, 0, 0, np.nan], [0, 1, 0, np.nan]]
    np.testing.assert_allclose(3000 * found.gradient.sel(wrt=list(model.params)), expected, atol=1e-5)
