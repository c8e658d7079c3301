import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dynamics_models import LINEAR, SEIRS, by_scipy
from numpy.testing import assert_allclose
from reference import REFERENCE

import jaxseason as js
from jaxseason._dynamics.kernels import steppers
from jaxseason._dynamics.kernels.integrate import integrate
from jaxseason._tracing.binding import bind


def own_state(model):
    return dict(model.state(types.SimpleNamespace(**model.params)) if callable(model.state) else model.state)


def reference_path(model, times, params=None, edges=(), compiled={}):  # noqa: B006
    """The model's own field under SciPy: the compartments, then the cumulative new infections."""
    names = list(own_state(model))

    def rates(t, flat, values):
        y = types.SimpleNamespace(**dict(zip(names, flat, strict=False)))
        change, new = model.field(t, y, types.SimpleNamespace(**values))
        return jnp.array(
            [*(change[name] for name in names), *(new.get(name, 0.0) for name in model.infected)]
        )

    function, values = compiled.setdefault(model.field, jax.jit(rates)), model.params | (params or {})
    with jax.enable_x64(True):
        values = jax.device_put(values)
        first = [*own_state(model).values(), *np.zeros(len(model.infected))]
        path = by_scipy(lambda t, y: np.asarray(function(t, y, values)), first, times, edges)
    return dict(zip([*names, *(f"cumulative_{name}" for name in model.infected)], path.T, strict=True))


def assert_same_path(result, expected, rtol=1e-6):
    for name in result:
        assert_allclose(result[name], expected[name], rtol=rtol, err_msg=name)


@pytest.mark.filterwarnings("ignore:S_r goes negative")
@pytest.mark.parametrize(("name", "preset"), [(n, js.catalogue.presets(n)[-1]) for n in REFERENCE])
def test_catalogue_agrees_with_scipy(name, preset):
    model = js.catalogue.load(name, preset)
    times = np.linspace(0, 24 if model.time_unit == "month" else 730, 5)
    opens, length = model.params.get("kill_start", 0.0), model.params.get("kill_length", 0.0)
    edges = np.add.outer([-365, 0, 365], [opens, opens + length]).ravel()
    assert_same_path(js.simulate(model, times), reference_path(model, times, edges=edges))


HEALTHY_HUMANS = dict(
    malaria_immunity=lambda p: dict(S_n=p.theta * p.mu_h / p.d_h, S_m=(1 - p.theta) * p.mu_h / p.d_h),
    zika=lambda p: dict(S_h=p.mu_h / p.d_h),
    lassa=lambda p: dict(S_h=p.Pi_h / p.d),
    malaria_larval=lambda p: dict(S_e=p.p * p.Lambda / p.d_h, S_a=(1 - p.p) * p.Lambda / p.d_h),
    malaria_thermal=lambda p: dict(S_h=p.Lambda_h / p.mu_h),
    malaria_rainfall=lambda p: dict(S_h=p.Lambda_h / p.mu_h),
)


@pytest.mark.parametrize("name", REFERENCE)
def test_a_small_introduction_grows_at_the_growth_rate(name):
    preset = js.catalogue.presets(name)[-1]
    model = js.catalogue.load(name, preset)
    state = {key: 1e-120 for key in own_state(model) if key[0] in "EIR"}
    state |= HEALTHY_HUMANS[name](types.SimpleNamespace(**model.params))
    period = 12 if model.time_unit == "month" else 365
    infected = js.simulate(model, period * np.array([0, 39, 40]), state=state)[model.infected[-1]].values
    rate = np.log(infected[2] / infected[1]) / period
    assert rate == pytest.approx(REFERENCE[name][preset]["growth_rate"], abs=2e-8)


def test_a_tiny_introduction_keeps_its_relative_accuracy():
    model, times = SEIRS.replace(state=dict(S=1.0, E=0.0, I=1e-12, R=0.0)), np.linspace(0, 1000, 6)
    assert_same_path(js.simulate(model, times), reference_path(model, times))


def test_units_of_population_and_time_change_nothing():
    days = js.simulate(SEIRS, [0, 200, 700])
    rates = {name: SEIRS.params[name] * 86400**-1 for name in ("beta", "sigma", "gamma", "mu")}
    state = {name: 1e-30 * value for name, value in SEIRS.state.items()}
    seconds = js.simulate(SEIRS, 86400 * days.time.values, rates | dict(period=365 * 86400), state=state)
    assert_allclose(1e30 * seconds.to_dataarray(), days.to_dataarray(), rtol=1e-8)


def test_a_trough_below_the_smallest_float_is_survived():
    def beta(t):
        return 7 * (1 - jnp.sin(2 * jnp.pi * t / 365))

    times = np.linspace(0, 365, 9)
    logarithm = 7 * 365 / (2 * np.pi) * (np.cos(2 * np.pi * times / 365) - 1)
    assert logarithm.min() < -800
    result = js.simulate(LINEAR, times, dict(beta=beta, gamma=7.0))
    assert_allclose(result.I, np.exp(logarithm), rtol=1e-4)


@pytest.mark.parametrize(
    "params", [dict(pulse=20.0), dict(factor=0.0, opens=350.0)], ids=["undeclared", "declared"]
)
def test_jumps_are_respected(params):
    edges = np.add.outer([-365, 0, 365], [100.2, 100.565, 350, 386.5]).ravel()
    result = js.simulate(SEIRS, [0, 300, 730], params)
    assert_same_path(
        result, reference_path(SEIRS, [0, 300, 730], params, edges), 1e-4 if "pulse" in params else 1e-6
    )
    assert abs(result.I[1] / js.simulate(SEIRS, [0, 300]).I[1] - 1) > 0.1


def test_a_stiff_model_agrees_with_its_limit():
    def without_latency(t, y):
        new = 0.2 * (1 + 0.5 * np.cos(2 * np.pi * t / 365)) * y[0] * y[1]
        return 4e-5 * (1 - y[0]) - new, new - 0.10004 * y[1]

    times = [0, 50, 200, 400]
    result = js.simulate(SEIRS, times, dict(sigma=1e9))
    assert_allclose([result.S, result.I], by_scipy(without_latency, [1 - 1e-4, 1e-4], times).T, rtol=1e-6)


def test_a_blow_up_is_reported_with_its_time_and_name():
    with pytest.raises(js.ModelError, match="R blows up at day 25:"):
        js.simulate(SEIRS, [0, 100], dict(boom=0.02, mu=0.0), state=dict(I=0.0, R=2.0))


def test_a_negative_compartment_is_reported_with_its_time_and_name():
    with pytest.warns(js.ModelWarning, match="S goes negative at day 40,"):
        result = js.simulate(SEIRS, [0, 100], dict(drain=0.025, mu=0.0), state=dict(S=1.0, I=0.0, R=9.0))
    assert result.S[-1] == pytest.approx(-1.5)


def test_lassa_warns_of_its_published_flaw():
    with pytest.warns(js.ModelWarning, match=r"S_r goes negative at day 12[78]"):
        js.simulate(js.catalogue.load("lassa", "nigeria"), [0, 200])


def test_a_series_varies_its_parameter_along_straight_lines():
    beta = pd.Series([0.1, 0.3, 0.0], index=[0.0, 10.0, 40.0])
    expected = np.exp([0, 2 - 1, 2 + 4.5 - 4])
    assert_allclose(js.simulate(LINEAR, [0, 10, 40], dict(beta=beta)).I, expected, rtol=1e-7)
    on_dates = xr.DataArray(
        beta.values, dict(time=pd.to_datetime(["2020-02-20", "2020-03-01", "2020-03-31"]))
    )
    result = js.simulate(LINEAR, on_dates.time, dict(beta=on_dates))
    assert_allclose(result.I, expected, rtol=1e-7)
    assert result.time.values.tolist() == [50, 60, 90] and (result.date == on_dates.time.values).all()
    assert_allclose(
        js.simulate(LINEAR, [0, 10, 40], dict(beta=on_dates), start="2020-02-20").I, expected, rtol=1e-7
    )


def test_a_forcing_in_place_of_a_number_brings_its_jumps():
    blink = js.forcing.Window(3.0, 1e-4, inside=1e4, outside=0.0, period=7.0)
    assert js.simulate(LINEAR, [0, 28], dict(beta=blink)).I[-1] == pytest.approx(np.exp(4 - 2.8), rel=1e-7)


def daily_climate(days=400):
    temperature = 24 + 3 * np.sin(np.arange(days) / 40) + np.random.default_rng(1).normal(size=days)
    variables = dict(temperature=("time", temperature), rainfall=("time", np.ones(days)))
    return xr.Dataset(variables, dict(time=pd.date_range("2019-12-22", periods=days)))


def test_a_climate_record_drives_the_model_date_by_date():
    model, climate, times = js.catalogue.load("malaria_thermal"), daily_climate(), [0, 15, 30]
    noons = np.arange(400) - 9.5

    def field(t, y, p):
        forced = vars(p) | dict(temperature=lambda t: jnp.interp(t, noons, climate.temperature.values))
        return model.field(t, y, types.SimpleNamespace(**forced))

    result = js.simulate(model, times, climate=climate, start="2020-01-01")
    assert_same_path(result, reference_path(model.replace(field=field), times, edges=noons))
    assert result.attrs["start"].startswith("2020-01-01")


def test_short_gaps_are_bridged_with_a_warning_and_long_ones_refused():
    values = pd.Series([0.1, np.nan, 0.3, np.nan, 0.1], index=[0, 5, 10, 50, 90])
    with pytest.warns(js.ModelWarning, match="bridge 1 short gap"):
        assert js.simulate(LINEAR, [0, 10], dict(beta=values)).I[-1] == pytest.approx(np.e)
    with pytest.raises(js.ModelError, match="'beta' has no values from day 10 to day 60"):
        js.simulate(LINEAR, [0, 60], dict(beta=values))


def test_array_compartments_get_a_dimension():
    model = js.Model(
        LINEAR.field, dict(I=np.ones(3)), ["I"], dict(beta=np.array([0, 0.1, 0.2]), gamma=0.1), 365.0
    )
    result = js.simulate(model, [0, 10])
    assert result.I.dims == ("time", "group")
    assert_allclose(result.I[-1], np.exp([-1, 0, 1]), rtol=1e-7)
    assert_allclose(result.cumulative_I[-1], [0, 1, 2 * (np.e - 1)], rtol=1e-7)


def test_a_moment_of_a_result_continues_it():
    whole = js.simulate(SEIRS, [0, 150, 300])
    assert js.simulate(SEIRS, [150, 300], state=whole.sel(time=150)).I[-1] == pytest.approx(
        whole.I[-1].item()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(times=[1, 0]), "increasing"),
        (dict(times=10), "list of numbers or dates"),
        (dict(times=["01/02/2020", "01/03/2020"]), "like 2020-01-31"),
        (dict(times=[0, 1e12]), "of the time simulated"),
        (dict(state=dict(J=1)), "Unknown compartment 'J'"),
        (dict(state=dict(I=-1)), "Give 0 or more"),
        (dict(state=dict(I=[1, 2])), "shape"),
        (dict(rtol=0), "rtol must lie"),
        (dict(params=dict(beta=np.nan)), "'beta' is NaN"),
        (dict(params=dict(beta=np.cos)), "jax.numpy"),
        (dict(params=dict(beta=pd.Series([1.0, 2.0], [1.0, 20.0]))), "no values from day 0 to day 1"),
        (dict(params=dict(beta=daily_climate().temperature)), "date of t = 0"),
        (dict(params=daily_climate()), "climate="),
        (dict(climate=daily_climate()), "has none"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.simulate(LINEAR, **dict(times=[0, 10]) | arguments)


@pytest.mark.parametrize("stepper", [steppers.explicit_step, steppers.implicit_step])
def test_both_steppers_have_order_five(stepper):
    def error(h):
        end = stepper(lambda t, y: y**2 * jnp.cos(t), 0.3, h, jnp.array([1 / (2 - np.sin(0.3))])).end
        return jnp.abs(end[0] - 1 / (2 - jnp.sin(0.3 + h)))

    with jax.enable_x64(True):
        coarse, fine = np.asarray(jax.jit(jax.vmap(error))(jnp.array([0.1, 0.05])))
    assert np.log2(coarse / fine) > 5.5  # of one step


def test_derivatives_pass_through_integrals_and_the_time_of_a_jump():
    model = LINEAR.replace(params=dict(beta=js.forcing.Window(2.0, 100.0, 0.3, 0.0)))
    model = model.replace(
        field=lambda t, y, p: LINEAR.field(t, y, types.SimpleNamespace(beta=p.beta(t), gamma=p.gamma))
    )

    def cases(x):
        system, inputs = bind(model, dict(beta=js.forcing.Window(x[0], 100.0, 0.3, 0.0)))
        options = dict(integrand=lambda t, y, p, new: new["I"], varying=dict(gamma=lambda t: x[1]))
        return integrate(system, inputs, [0.0, 2.0, 10.0], **options).integrals.sum()

    def exact(x):
        return 0.3 * jnp.exp(-x[1] * x[0]) * jnp.expm1((0.3 - x[1]) * (10 - x[0])) / (0.3 - x[1])

    with jax.enable_x64(True):
        x = jnp.array([2.0, 0.1])
        assert_allclose(jax.jit(jax.jacfwd(cases))(x), jax.jit(jax.grad(exact))(x), rtol=1e-7)


def test_a_looser_rtol_is_offered_only_where_it_can_be_met():
    def field(t, y, p):
        return dict(I=p.pace * jnp.sin(p.pace * t) * y.I), dict(I=0 * y.I)

    model = js.Model(field, dict(I=1.0), "I", dict(pace=1.0), 1.0)
    with pytest.raises(js.ModelError, match=r"too many steps.*loosen rtol: 0.0001 can"):
        js.simulate(model, [0, 1], dict(pace=1e4), rtol=1e-12)
    assert js.simulate(model, [0, 1], dict(pace=1e4), rtol=1e-4).I[-1] > 0
    with pytest.raises(js.ModelError, match="too many steps") as refusal:
        js.simulate(model, [0, 1], dict(pace=1e7))
    assert "rtol" not in str(refusal.value)
