"""Populations that crash through hundreds of decades, and periods that hold decades of daily weather."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import ellipk

import jaxseason as js
from benchmarks import aedes_model, crash_oracle, random_spellings, random_thermal, record_model
from jaxseason._floquet.methods import implicit
from jaxseason.forcing import Interpolant

pytestmark = pytest.mark.filterwarnings("ignore:.*dies out:jaxseason.ModelWarning")


@pytest.mark.parametrize(("warming", "swing", "expected"), [(4.0, 8.0, 0.70248394), (-6.0, 10.0, 0.56054561)])
def test_aedes_through_a_deadly_season(warming, swing, expected):
    def at(**changes):
        return js.r0(aedes_model.MODEL, point | changes, rtol=1e-8)

    point = dict(warming=warming, swing=swing, K=2.0)
    found = js.sweep(aedes_model.MODEL, {}, point, gradients=list(point))
    assert found.r0 == pytest.approx(expected, rel=1e-6)
    differences = [(at(**{name: x + 1e-3}) - at(**{name: x - 1e-3})) / 2e-3 for name, x in point.items()]
    np.testing.assert_allclose(found.gradient, differences, rtol=1e-4)


def test_a_root_that_ends_in_nan_still_moves_its_breakpoint():
    def field(t, y, p):
        new = jnp.fmax(jnp.sqrt(jnp.cos(2 * jnp.pi * t) - p.limit), 0) * y.I
        return dict(I=new - y.I), dict(I=new)

    found = js.sweep(
        js.Model(field, dict(I=0.0), "I", dict(limit=0.3), 1.0), {}, gradients="limit", rtol=1e-5
    )
    # The mean of −1 / (2 √(cos − limit)) is an elliptic integral.
    assert found.gradient[0] == pytest.approx(-ellipk((1 - 0.3) / 2) / (2**0.5 * np.pi), rel=1e-4)


def staged(t, y, p):
    """Both stages die alike, so their sum N is logistic, its mean is `surplus`, and a third of it is adult.

    I has R0 = β ⟨A⟩. The share of vectors that carry the virus does not feel the crash at all.
    """
    N = y.L + y.A + y.Iv
    death = p.swing * (1 + jnp.cos(2 * jnp.pi * (t - p.peak))) - p.surplus + N
    growth = p.swing * N
    rates = dict(L=growth * 2 / 3 - death * y.L, A=growth / 3 - death * y.A)
    new, hosts, vectors = p.beta * y.A * y.I, p.bites * y.Iv / N, 3 * p.swing * y.A * y.Ih
    return rates | dict(I=new - y.I, Ih=hosts - y.Ih, Iv=vectors - death * y.Iv), dict(
        I=new, Ih=hosts, Iv=vectors
    )


def crashing(t, y, p):
    rates, new = staged(t, SimpleNamespace(L=y.L, A=y.A, I=y.I, Ih=0.0, Iv=0.0), p)
    return {name: rates[name] for name in ("L", "A", "I")}, dict(I=new["I"])


PARAMS = dict(swing=5000.0, surplus=300.0, peak=0.0, beta=0.02, bites=4.0)
CRASHING = js.Model(crashing, dict(L=200.0, A=100.0, I=0.0), "I", PARAMS, 1.0)


@pytest.mark.slow
def test_a_trough_that_no_float_can_hold_counts_wherever_the_period_starts():
    """The stages fall by over 600 decades. Among so many points, the engine's wide kernels run."""
    points = dict(peak=np.linspace(0, 1, 8, endpoint=False), surplus=[-30.0, 100.0, 300.0, 600.0])
    found = js.sweep(CRASHING, points, gradients=["surplus", "peak"])
    alive = found.surplus > 0
    assert not found.status.any()
    np.testing.assert_allclose(found.r0, 0 * found.peak + alive * 0.02 * found.surplus / 3, rtol=3e-6)
    np.testing.assert_allclose(
        found.gradient.sel(wrt="surplus"), 0 * found.peak + alive * 0.02 / 3, rtol=1e-4
    )
    np.testing.assert_allclose(found.gradient.sel(wrt="peak"), 0, atol=1e-3)


def test_a_closed_population_keeps_its_total_while_a_stage_crashes():
    """For half the year nobody wakes, and those who are awake fall by tens of decades."""

    def field(t, y, p):
        summer = t % 1 < 0.5
        waking = jnp.where(summer, 2e4 * y.D * y.D / (y.D + y.A) - 2e4 * y.A, -200 * y.A)
        new = 2 * (y.A + y.D) * y.I
        return dict(A=waking, D=-waking, I=new - y.I), dict(I=new)

    model = js.Model(field, dict(A=0.5, D=1.0, I=0.0), "I", {}, 1.0)
    assert js.r0(model) == pytest.approx(3, rel=1e-6)


def test_one_mesh_is_enough_where_the_vectors_die_out(monkeypatch):
    levels, laid_out = [], implicit.laid_out
    monkeypatch.setattr(implicit, "laid_out", lambda *args: levels.append(args[3]) or laid_out(*args))
    found = js.sweep(
        CRASHING,
        dict(peak=[0.0, 0.3], surplus=[-30.0, -3000.0]),
        dict(swing=12000.0),
        gradients=["surplus", "peak"],
    )
    assert (found.r0 == 0).all() and levels == [0]


def test_a_value_that_depends_on_the_bottom_of_such_a_trough_is_right_or_flagged():
    state = dict(L=200.0, A=100.0, I=0.0, Ih=0.0, Iv=0.0)
    model = js.Model(staged, state, ("I", "Ih", "Iv"), PARAMS | dict(beta=0.0, peak=0.5, surplus=30.0), 1.0)
    shallow, deep = (js.sweep(model, {}, dict(swing=swing)) for swing in (700.0, 5000.0))
    assert shallow.r0 == pytest.approx(2, rel=3e-6)
    assert deep.status != js.Status.OK or deep.r0 == pytest.approx(2, rel=3e-6)


def test_an_underflow_is_not_taken_for_extinction_where_the_code_hides_the_population():
    def field(t, y, p):
        new, growth = y.N * y.I, 0.3 + 9 * jnp.sin(2 * jnp.pi * t / 365)
        return dict(N=y.N * (growth - y.N) + (jnp.cos(1e-30 * y.N) - 1), I=new - 0.1 * y.I), dict(I=new)

    found = js.sweep(js.Model(field, dict(N=1.0, I=0.0), "I", {}, 365.0), {})
    assert found.status != js.Status.OK or found.r0 == pytest.approx(3, rel=3e-6)


@pytest.mark.slow
def test_a_stage_that_falls_decades_behind_the_other_and_outlives_it():
    structure = random_thermal.Thermal(larvae=True)
    model, params = (
        random_spellings.model(structure, random_spellings.choices([structure], 0)[0], False),
        structure.draw(0),
    )
    found = js.sweep(model, {}, params, gradients=["harshness", "mean"])
    assert found.r0 == pytest.approx(crash_oracle.r0(random_thermal.equations(structure, params)), rel=3e-6)
    for name in found.wrt.values:
        up, down = (js.r0(model, params | {name: params[name] * np.exp(x)}, rtol=1e-8) for x in (1e-4, -1e-4))
        assert found.elasticity.sel(wrt=name) == pytest.approx(np.log(up / down) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_points_that_cost_less_in_the_second_pass_skip_the_first(monkeypatch):
    monkeypatch.setattr("jaxseason._grid.cold_start._solved", lambda *_: pytest.fail("the first pass ran"))
    table = pd.DataFrame(dict(warming=np.linspace(-6, 4, 32), swing=np.linspace(10, 8, 32)))
    np.testing.assert_allclose(
        js.sweep(aedes_model.MODEL, table).r0[[0, -1]], [0.56054561, 0.70248394], rtol=1e-6
    )


@pytest.mark.parametrize(("years", "expected"), [(3, 1.8175742271), (40, 1.7870593459)])
def test_decades_of_daily_weather_need_no_declaration(years, expected):
    assert js.r0(record_model.model(years)) == pytest.approx(expected, rel=1e-6)


def test_a_simulation_goes_through_such_a_period():
    """Without disease the mosquitoes relax each day towards that day's level."""
    expected = 4.0
    for death in 0.08 * (1 + ((record_model.weather(5) - 26) / 9) ** 2):
        expected = 0.4 / death + (expected - 0.4 / death) * np.exp(-death)
    # Its jumps are undeclared, and each costs far more than rtol.
    found = js.simulate(record_model.model(5), [0, 5 * 365], rtol=1e-11)
    assert found.Sv[-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_thousands_of_declared_knots_in_a_plain_call_and_under_jit():
    def field(t, y, p):
        new = p.factor * p.beta(t) * y.I
        return dict(I=new - 0.1 * y.I), dict(I=new)

    values = np.random.default_rng(0).uniform(0.1, 0.3, 4000)
    model = js.Model(
        field, dict(I=0.0), "I", dict(beta=Interpolant(values, period=4000.0), factor=1.0), 4000.0
    )
    found = js.sweep(model, {}, gradients="factor")
    np.testing.assert_allclose([found.r0, found.gradient[0]], 10 * values.mean(), rtol=1e-6)
    with jax.enable_x64(True):
        traced = jax.jit(lambda factor: js.r0(model, dict(factor=factor)))(2.0)
    assert traced == pytest.approx(20 * values.mean(), rel=1e-6)
