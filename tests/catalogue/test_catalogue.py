import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from reference import REFERENCE
from scipy.integrate import solve_ivp

import jaxseason as js
from benchmarks.equations import EQUATIONS, SCALARS
from benchmarks.references import exact_r0
from jaxseason._tracing.binding import bind
from jaxseason.forcing import Harmonics

# The state without disease, from the parameters and the seasonal quantity z of benchmarks/equations.py.
DISEASE_FREE = dict(
    malaria_immunity=lambda p, z: dict(
        S_n=p.theta * p.mu_h / p.d_h, S_m=(1 - p.theta) * p.mu_h / p.d_h, S_v=z
    ),
    zika=lambda p, z: dict(S_h=p.mu_h / p.d_h, S_v=z),
    lassa=lambda p, z: dict(S_h=p.Pi_h / p.d, S_r=p.K_r / z),
    malaria_larval=lambda p, z: dict(
        S_e=p.p * p.Lambda / p.d_h,
        S_a=(1 - p.p) * p.Lambda / p.d_h,
        S_v=p.K * (p.r_v / p.d_v - (p.d_l + p.r_v) / p.b),
    ),
    malaria_thermal=lambda p, z: dict(S_h=p.Lambda_h / p.mu_h, S_v=p.N_v_max / z),
    malaria_rainfall=lambda p, z: dict(S_h=p.Lambda_h / p.mu_h, S_v=z),
)
# The compartments of humans, and their births less their deaths.
HUMANS = dict(
    malaria_immunity=(
        "S_n E_n I_n S_m E_m I_m R_m",
        lambda y, p, N: p.mu_h - p.d_h * N - p.delta_n * y.I_n - p.delta_m * y.I_m,
    ),
    zika=("S_h E_h I_a I_s I_r R", lambda y, p, N: p.mu_h - p.d_h * N),
    lassa=("S_h E_h I_m I_s I_T R", lambda y, p, N: p.Pi_h - p.d * N - p.delta_s * y.I_s - p.delta_T * y.I_T),
    malaria_larval=(
        "S_e E_e I_e S_a E_a I_a R_a",
        lambda y, p, N: p.Lambda - p.d_h * N - p.gamma_e * y.I_e - p.gamma_a * y.I_a,
    ),
    malaria_thermal=("S_h E_h I_h R_h", lambda y, p, N: p.Lambda_h - p.mu_h * N - p.rho_h * y.I_h),
    malaria_rainfall=("S_h I_h R_h", lambda y, p, N: p.Lambda_h - p.mu_h * N - p.mu_d * y.I_h),
)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def scrambled(model):
    """Parameters that all differ and are not 0, so that no slip in an equation can hide."""
    rng = np.random.default_rng(0)
    values = {k: v if v is None else (v or 0.3) * rng.uniform(0.8, 1) for k, v in model.params.items()}
    return SimpleNamespace(**values)


def compartments(model):
    return list(model.state(scrambled(model)) if callable(model.state) else model.state)


def rates(model, t, y, p):
    return model.field(t, SimpleNamespace(**y), p)


def test_every_reference_preset_is_listed_in_order():
    assert {name: js.catalogue.presets(name) for name in js.catalogue.names()} == {
        name: tuple(presets) for name, presets in REFERENCE.items()
    }


@pytest.mark.parametrize(("name", "preset"), [(n, preset) for n in REFERENCE for preset in REFERENCE[n]])
def test_a_presets_values_give_the_reference_r0_in_the_oracle(name, preset):
    model = js.catalogue.load(name, preset)
    jumps = model.jumps(SimpleNamespace(**model.params)) if callable(model.jumps) else ()
    assert exact_r0(EQUATIONS[name], model.params, jumps) == pytest.approx(
        REFERENCE[name][preset]["r0"], 1e-8
    )


@pytest.mark.parametrize("name", REFERENCE)
def test_the_field_linearises_to_the_matrices_written_by_hand(name):
    model = js.catalogue.load(name, "ecuador_spraying" if name == "zika" else None)
    p, t, z = scrambled(model), 101.3, 1.7
    free = dict.fromkeys(compartments(model), 0.0) | DISEASE_FREE[name](p, z)

    def infected_rates(x):
        parts = rates(model, t, free | dict(zip(model.infected, x, strict=True)), p)
        return [jax.numpy.array([part.get(key, 0.0) for key in model.infected]) for part in parts]

    whole, new = jax.jit(jax.jacfwd(infected_rates))(np.zeros(len(model.infected)))
    F, V = EQUATIONS[name].linearised(t, z, p, SCALARS)
    np.testing.assert_allclose(new, F, rtol=1e-12)
    np.testing.assert_allclose(new - whole, V, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("name", REFERENCE)
def test_humans_come_and_go_only_by_birth_and_death(name):
    model, (humans, balance) = js.catalogue.load(name), HUMANS[name]
    p, y = scrambled(model), {key: 100.0 + 17 * i for i, key in enumerate(compartments(model))}
    change, _ = jax.jit(lambda y: rates(model, 40.0, y, p))(y)
    expected = balance(SimpleNamespace(**y), p, sum(y[key] for key in humans.split()))
    assert sum(change[key] for key in humans.split()) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("name", REFERENCE)
def test_presets_share_their_code_and_describe_every_parameter(name):
    first, last = js.catalogue.load(name), js.catalogue.load(name, js.catalogue.presets(name)[-1])
    assert first.name == f"{name}:{next(iter(REFERENCE[name]))}"
    assert bind(first)[0] == bind(last)[0]
    assert [key for key, about in first.about.items() if about.meaning] == list(first.params)
    assert all(about.range[0] < about.range[1] for about in first.about.values() if about.range)
    assert set(js.catalogue.describe(name).printed_r0) <= set(REFERENCE[name])


@pytest.mark.parametrize(
    ("name", "own", "forced"),
    [
        (
            "malaria_thermal",
            dict(warming=2.0),
            dict(temperature=Harmonics(23, 4.5, 15), warming=1.0, T_mean=0.0),
        ),
        (
            "malaria_rainfall",
            dict(seasonality=0.0, warming=2.0),
            dict(temperature=Harmonics(20.5932, 0), rainfall=Harmonics(99.4876 * 12 / 365, 0), warming=1.0),
        ),
    ],
)
def test_a_forcing_replaces_the_models_own_climate_and_warming_adds_to_it(name, own, forced):
    def at_start(params):
        system, inputs = bind(js.catalogue.load(name), params)
        return jax.jit(lambda inputs: jax.tree.leaves(system.rates(70.0, system.state(inputs), inputs)))(
            inputs
        )

    np.testing.assert_allclose(at_start(forced), at_start(own), rtol=1e-12)


@pytest.mark.parametrize("country", ["ecuador", "colombia"])
def test_peak_spraying_takes_the_five_months_with_most_mosquitoes(country):
    p = SimpleNamespace(**js.catalogue.load("zika", f"{country}_peak_spraying").params)

    def unsprayed(t, S_v):
        angle = 2 * np.pi * t / p.period + p.b
        return p.mu_v * (np.sin(angle) + p.a) - p.d_v * (np.cos(angle) + p.a) * S_v

    days = np.arange(2 * 365, 4 * 365)
    mosquitoes = solve_ivp(unsprayed, (0, days[-1]), [0.0], "DOP853", days, rtol=1e-8).y[0]
    in_window = np.convolve(mosquitoes, np.ones(int(p.kill_length)), "valid")[:365]
    assert p.kill_start == pytest.approx(in_window.argmax(), abs=1)


def test_a_name_may_hold_its_preset_and_loads_are_independent():
    js.catalogue.load("zika", "colombia").params["beta"] = 9.0
    assert js.catalogue.load("zika:colombia").params["beta"] == 0.0435


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Zica"], "Did you mean 'zika'"),
        (["zika", "columbia"], "Did you mean 'colombia'"),
        (["zika:ecuador", "colombia"], "given twice"),
        ([None], "Unknown model"),
    ],
)
def test_a_wrong_name_is_explained(arguments, message):
    with pytest.raises(js.ModelError, match=message):
        js.catalogue.load(*arguments)


def test_only_the_model_asked_for_is_imported():
    code = "import sys, jaxseason as js; js.catalogue.load('zika'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert [m for m in modules.split() if m.startswith("jaxseason.catalogue.")] == [
        "jaxseason.catalogue.zika"
    ]
