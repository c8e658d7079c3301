"""R0 of models with delays, against reference values, closed forms and independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from delay_oracle import fourier_r0, method_of_steps
from delayed_models import INCUBATION, LATENCY, MATURATION, maturation_rates, season, wave
from scipy.special import lambertw

import jaxseason as js
from benchmarks.large_models import LONG_LAG
from jaxseason._floquet import Output, Request
from jaxseason._floquet.quantities import delayed_multiplier, long_lags
from jaxseason._sweep.preparation import prepare

# eps, births and tau; then R0 and the growth rate, from time stepping and from collocation.
LATENCIES = [
    ((0.8, 0.6, 20.0), 1.7611735786, 0.019483300155),
    ((0.0, 0.0, 20.0), 2.1543748048, 0.02695137262),
    ((0.8, 0.0, 365.0), 0.38385153364, None),
]
SWEPT = ["eps", "births", "tau"]


def r0_call(model, rtol):
    return prepare(model, None, Request((Output.R0,), rtol))


def latency_by_fourier(tau, eps=0.8):
    def gain(t):
        turn = np.exp(2j * np.pi * (t - tau - 30) / 365) / (0.005 + 2j * np.pi / 365)
        return np.exp(-0.005 * tau) * 0.25 * wave(t - tau, eps, 0) * (1 + 0.6 * 0.005 * turn.real)

    return fourier_r0(gain, lambda t: tau, 0.105)


@pytest.mark.parametrize(("values", "r0", "growth"), LATENCIES)
def test_a_latency_has_its_reference_values(values, r0, growth):
    params = dict(zip(SWEPT, values, strict=True))
    assert js.r0(LATENCY, params) == pytest.approx(r0, rel=1e-6)
    assert growth is None or js.growth_rate(LATENCY, params) == pytest.approx(growth, rel=1e-6)


def test_a_sweep_has_them_too_and_flags_only_its_bad_lags(tmp_path):
    table = pd.DataFrame([row[0] for row in LATENCIES] + [(0.8, 0.6, -1), (1.5, 0.6, 20)], columns=SWEPT)
    result = js.sweep(LATENCY, table, growth_rate=True, averaged=True, store=tmp_path / "delays.zarr")
    assert list(result["status"].values) == [0, 0, 0, js.Status.BAD_LAG, js.Status.NEGATIVE_INFECTION]
    np.testing.assert_allclose(result["r0"][:3], [row[1] for row in LATENCIES], rtol=1e-6)
    np.testing.assert_allclose(result["growth_rate"][:2], [row[2] for row in LATENCIES[:2]], rtol=1e-6)
    assert result["r0_averaged"][1] == pytest.approx(LATENCIES[1][1], rel=1e-6)


def test_a_lag_that_follows_the_season_has_its_reference_values():
    assert js.r0(INCUBATION) == pytest.approx(1.4267466916, rel=1e-6)
    assert js.growth_rate(INCUBATION) == pytest.approx(0.023670573828, rel=1e-6)
    assert js.sweep(INCUBATION, {})["r0"].item() == pytest.approx(1.4267466916, rel=1e-6)


@pytest.mark.parametrize("tau", [0.0, 1e-3, 0.7, 100.0, 364.9, 1000.0])
def test_a_lag_of_any_length_meets_rtol(tau):
    assert js.r0(LATENCY, dict(tau=tau), rtol=1e-8) == pytest.approx(latency_by_fourier(tau), rel=1e-8)
    exact = lambertw(0.25 * tau * np.exp(0.1 * tau)).real / tau - 0.105 if tau else 0.145
    assert js.growth_rate(LATENCY, dict(tau=tau, eps=0, births=0)) == pytest.approx(exact, rel=1e-6)


def test_points_that_start_from_their_neighbours_are_within_their_error():
    eps, tau = np.meshgrid(np.linspace(0, 0.9, 40), np.linspace(0, 40, 40), indexing="ij")
    ways = []
    swept = dict(eps=eps.ravel(), births=np.full(eps.size, 0.6), tau=tau.ravel())
    [result] = r0_call(LATENCY, 1e-6).run(swept, eps.shape, lambda way, count: ways.extend([way] * count))
    assert not result.status.any() and len(ways) == eps.size and ways.count("from neighbours") > 500
    for k in range(5, eps.size, 131):
        exact = latency_by_fourier(tau.flat[k], eps.flat[k])
        assert abs(result.value[k] / exact - 1) <= result.error[k] <= 1e-6


def test_a_delay_is_the_limit_of_a_long_chain_of_stages():
    def chain(t, y, p):
        new, used = 0.25 * season(t, 0.8, 0) * y.I, jnp.arange(24) < p.stages
        onward = p.stages / 20 * y.E
        entering = used * jnp.concatenate([new[None], onward[:-1]])
        ready = jnp.where(jnp.arange(24) == p.stages - 1, onward, 0).sum()
        return dict(E=entering - onward, I=np.exp(-0.1) * ready - 0.105 * y.I), dict(
            E=new * (np.arange(24) == 0)
        )

    model, stages = (
        js.Model(chain, dict(E=np.zeros(24), I=0.0), ("E", "I"), dict(stages=1), 365.0),
        [6, 12, 18, 24],
    )
    r0 = np.array([js.r0(model, dict(stages=n)) for n in stages])
    delayed = js.r0(LATENCY, dict(births=0))
    assert abs(r0[-1] / delayed - 1) > 1e-3
    assert np.polyfit(1 / np.array(stages), r0, 3)[-1] == pytest.approx(delayed, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "params", "names"),
    [
        (INCUBATION, {}, ["a", "tau", "swing"]),
        # A lag of the uninfected, a jump at t = 0, and the size of a closed population.
        pytest.param(MATURATION, dict(start=0.0), ["youth", "start", "humans"], marks=pytest.mark.slow),
    ],
)
def test_gradients_agree_with_finite_differences(model, params, names):
    result = js.elasticities(model, params, wrt=names)
    for name in names:
        value = (model.params | params)[name]
        step = 1e-3 * (value or 1)
        up, down = (js.r0(model, params | {name: value + h}, rtol=1e-7) for h in (step, -step))
        assert result["gradient"].sel(wrt=name).item() == pytest.approx((up - down) / (2 * step), rel=2e-5)


def test_jax_differentiates_and_maps_a_delay_outside_jit():
    def growth(values):
        return js.growth_rate(INCUBATION, values)

    def r0(*values):
        return js.r0(LATENCY, dict(zip(SWEPT, values, strict=True)))

    with jax.enable_x64(True):
        slope = jax.grad(growth)(dict(INCUBATION.params))["tau"]
        mapped = jax.vmap(r0)(*jnp.array([row[0] for row in LATENCIES] + [(0.8, 0.6, -1)]).T)
        with pytest.raises(js.ModelError, match="cannot be solved under jit"):
            jax.jit(r0)(0.8, 0.6, 20.0)
    assert slope == pytest.approx((growth(dict(tau=14.01)) - growth(dict(tau=13.99))) / 0.02, rel=1e-4)
    np.testing.assert_allclose(mapped, [row[1] for row in LATENCIES] + [np.nan], rtol=1e-6)


def test_a_delayed_maturation_with_jumps_agrees_with_scipy():
    """At the true R0, a few infected on SciPy's own orbit neither grow nor shrink."""
    p, r0 = MATURATION.params, js.r0(MATURATION)
    rates, stops = maturation_rates(p, r0)
    at = method_of_steps(rates, [1, 1e-25, 3, 0], 3 * 365, 9, stops, rtol=1e-9)
    assert at(3 * 365)[1] / at(2 * 365)[1] == pytest.approx(1, abs=2e-6)
    found = js.check(MATURATION)
    assert found.ok and found.F.loc["Iv", "Ih"] > 0
    np.testing.assert_allclose(found.orbit["Sv"], [at(730 + t)[2] for t in range(366)], rtol=1e-6)


def test_a_delayed_population_may_die_out_or_cycle_or_start_on_an_unstable_orbit():
    with pytest.warns(js.ModelWarning, match="Sv dies out"):
        assert js.r0(MATURATION, dict(eggs=0.1)) == 0
    cycling = dict(eggs=12.0, youth=40.0, spray=0.0)
    assert js.sweep(MATURATION, {}, cycling)["status"] == js.Status.NO_ORBIT
    assert js.sweep(MATURATION, {}, dict(mosquitoes=0.0))["status"] == js.Status.UNSTABLE_ORBIT


def waiting(t, y, p):
    """Two patches, with a latency as a textbook has it. `early` is the share counted as new on entering E."""

    def incidence(t, y):
        return p.beta * season(t, 0.8, 0) * (y.I + p.spill * y.I[::-1] + p.leak * y.E)

    new, ready = incidence(t, y), jnp.exp(-p.mu * p.tau) * incidence(t - p.tau, js.past(y, p.tau))
    rates = dict(E=new - ready - p.mu * y.E, I=ready - 0.105 * y.I)
    return rates, dict(E=p.early * new, I=(1 - p.early) * ready)


WAITING = js.Model(
    waiting,
    dict(E=np.zeros(2), I=np.zeros(2)),
    ("E", "I"),
    dict(beta=np.array([0.1, 0.25]), spill=0.0, leak=0.0, mu=0.005, tau=20.0, early=0.0),
    365.0,
)


@pytest.mark.parametrize("early", [0.0, 1.0])
def test_those_who_wait_out_a_lag_change_nothing(early):
    plain = js.r0(LATENCY, dict(births=0))
    for params, factor in [
        ({}, 1),
        (dict(beta=[0.025, 0.01]), 0.1),
        (dict(mu=0.0), np.exp(0.1)),
        (dict(beta=[0.25, 0.25], spill=0.5), 1.5),
    ]:
        assert js.r0(WAITING, params | dict(early=early)) == pytest.approx(factor * plain, rel=1e-6)
    falling = js.growth_rate(LATENCY, dict(births=0, beta=0.01))
    assert js.growth_rate(WAITING, dict(beta=[0.01, 0.01], early=early)) == pytest.approx(falling, rel=1e-6)


@pytest.mark.parametrize("params", [dict(leak=0.1), dict(early=0.5)])
def test_any_other_delayed_loss_is_flagged(params):
    assert js.sweep(WAITING, {}, params)["status"] == js.Status.NEGATIVE_TRANSFER


def stepped(t, y, p):
    """A lag that jumps, up and down, and transmission in a window."""
    lag = jnp.asarray([8.0, 25.0, 11.0])[jnp.floor(t % 365 / 365 * 3).astype(int)] + p.drift * t
    new = p.beta * (0.2 + ((t - lag) % 365 < 110)) * js.past(y, lag).I
    return dict(I=new - 0.1 * y.I), dict(I=new)


def test_jumps_are_followed_through_a_lag_that_jumps():
    model = js.Model(stepped, dict(I=0.0), "I", dict(beta=0.3, drift=0.0), 365.0)
    [result] = r0_call(model, 1e-9).run()
    r0 = result.value[0]

    def rates(t, y, at):
        lag = [8, 25, 11][int(t % 365 / 365 * 3)]
        return 0.3 / r0 * (0.2 + ((t - lag) % 365 < 110)) * at(t - lag) - 0.1 * y

    stops = np.array([0, 365 / 3, 730 / 3, 110])
    for _ in range(3):
        stops = np.unique(np.add.outer(stops, [0, 8, 25, 11]))
    at = method_of_steps(rates, [1.0], 3 * 365, 8, np.add.outer(stops % 365, [0, 365, 730]).ravel())
    assert at(3 * 365) / at(2 * 365) == pytest.approx(1, abs=1e-7)
    assert result.steps[0] < 1000  # with kinks inside the steps, no mesh would do
    assert js.sweep(model, {}, dict(drift=1e-3))["status"] == js.Status.NOT_PERIODIC


def test_a_lag_just_under_the_period_takes_no_period_map_and_agrees_with_them(monkeypatch):
    grid, options = dict(lag=[200.0, 330.0, 355.0]), dict(gradients="lag", growth_rate=True, block=4)
    with monkeypatch.context() as patch:
        patch.setattr(delayed_multiplier, "_search", None)
        direct = js.sweep(LONG_LAG, grid, **options)
    monkeypatch.setattr(long_lags, "_LONG_LAG", np.inf)
    by_maps = js.sweep(LONG_LAG, grid, **options)
    assert not direct.status.any()
    for name, rtol in dict(r0=2e-6, growth_rate=2e-6, gradient=1e-3).items():
        np.testing.assert_allclose(direct[name], by_maps[name], rtol)
