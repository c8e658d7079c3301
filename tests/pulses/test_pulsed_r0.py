"""R0 with pulses: reference values, closed forms, gradients, and what is refused."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pulsed_models import HERD, SEIR, SIR, SPRAYED, scipy_run, vaccinate
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseason as js
from jaxseason._tracing.binding import bind

# From two independent methods, which agree to 1e-9.
REFERENCE = [
    (SIR, {}, 1.1305524281, 0.013185795233),
    (SEIR, {}, 0.8358875901, -0.009595490865),
    (SPRAYED, {}, 1.6619477237, 0.050104315231),
    (HERD, {}, 1.3339622329, 0.01736603611),
    (HERD, dict(v=0.6), 1.3698889628, 0.018729788945),
]


def two_patches(t, y, p):
    new = dict(A=p.beta * y.A, B=0.02 * y.B)
    return dict(A=new["A"] - p.gamma * y.A, B=new["B"] - 0.03 * y.B), new


def mix(y, p):
    """With guards that are idle for any number of infected."""
    a, b = jnp.maximum(y.A, 0), jnp.where(y.B > 0, y.B, 0)
    return dict(A=p.aa * a + p.ab * b + p.seed, B=p.ba * a + p.bb * b)


PATCHES = js.Model(
    two_patches,
    dict(A=0.0, B=0.0),
    ["A", "B"],
    dict(beta=0.04, gamma=0.02, aa=1.0, ab=0.0, ba=0.0, bb=1.0, seed=0.0, day=30.0),
    100,
    pulses=[js.Pulse("day", mix)],
)


def patches_monodromy(params, factor=1.0):
    p = PATCHES.params | params
    rates, day = np.array([p["beta"] / factor - p["gamma"], 0.02 / factor - 0.03]), p["day"] % 100
    moves = np.array([[p["aa"], p["ab"]], [p["ba"], p["bb"]]])
    return np.exp(rates * (100 - day))[:, None] * moves * np.exp(rates * day)


@pytest.mark.parametrize(("model", "params", "r0", "growth"), REFERENCE)
def test_the_reference_values(model, params, r0, growth):
    point = js.sweep(model, {}, params, growth_rate=True)
    assert [js.r0(model, params), point["r0"]] == pytest.approx([r0, r0], rel=1e-6)
    assert [js.growth_rate(model, params), point["growth_rate"]] == pytest.approx([growth] * 2, rel=1e-6)


def sir_r0(day, coverage):
    """Between campaigns 1 − S decays at the rate 0.001, and R0 is the mean of β S over 0.101."""
    kept, omega = np.exp(-0.365), 2 * np.pi / 365
    immune = coverage / (1 - (1 - coverage) * kept)
    wave = (np.exp(1j * omega * day) / (0.001 - 1j * omega)).real
    return 0.3 * (1 - immune * (1 - kept) * (1000 + 0.6 * wave) / 365) / 0.101


def test_a_sweep_of_the_day_has_the_closed_form():
    days = np.linspace(-365, 730, 1096)
    assert js.sweep(SIR, dict(day=days))["r0"].values == pytest.approx(sir_r0(days, 0.5), rel=1e-6)


def test_a_campaign_cannot_reach_more_than_everyone():
    assert js.r0(SIR, dict(coverage=1.0)) == pytest.approx(sir_r0(100, 1.0), rel=1e-6)
    assert js.sweep(SIR, {}, dict(coverage=1.001))["status"] == js.Status.NEGATIVE_PULSE


@pytest.mark.parametrize("day", [0, 365, -1e-13, 1e-12, 365 - 1e-10, 365e6 + 100])
def test_a_pulse_at_the_turn_of_the_period_comes_once(day):
    assert js.r0(SIR, dict(day=day)) == pytest.approx(sir_r0(day % 365, 0.5), rel=1e-6)


def test_the_best_day_for_a_campaign():
    days = np.arange(0, 365, 0.01)
    best = js.best_start(SIR, "day").attrs["best_start"]
    assert best == pytest.approx(days[sir_r0(days, 0.5).argmin()], abs=0.1)


def test_a_pulse_is_the_limit_of_a_narrow_window():
    def field(t, y, p):
        rates, new = SIR.field(t, y, p)
        vaccinated = jnp.where((t - p.day) % 365 < p.width, np.log(2) / p.width, 0) * y.S
        return rates | dict(S=rates["S"] - vaccinated, R=rates["R"] + vaccinated), new

    windowed = js.Model(field, SIR.state, ["I"], SIR.params | dict(width=1.0), 365)
    gaps = np.array([js.r0(windowed, dict(width=width), rtol=1e-8) for width in (10, 1)]) - js.r0(SIR)
    assert abs(gaps[1]) < 1e-3
    assert gaps[0] / gaps[1] == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("first", [150.0, 0.0])
def test_gradients_by_times_and_shares_are_the_finite_differences(first):
    params, steps = SPRAYED.params | dict(first=first), dict(first=0.01, second=0.01, kill=1e-4)

    def slope(name):
        high, low = (
            js.r0(SPRAYED, params | {name: params[name] + s * steps[name]}, rtol=1e-11) for s in (1, -1)
        )
        return (high - low) / (2 * steps[name])

    gradient = js.sweep(SPRAYED, {}, params, gradients=list(steps), rtol=1e-8)["gradient"]
    assert gradient.values == pytest.approx(list(map(slope, steps)), rel=1e-5)


def test_pulses_that_coincide_apply_in_the_order_given():
    halve, add = js.Pulse(465, lambda y, p: dict(S=y.S / 2)), js.Pulse(100, lambda y, p: dict(S=y.S + 1))

    def field(t, y, p):
        return dict(S=0, I=(y.S - 1) * y.I), dict(I=y.S * y.I)

    model = js.Model(field, dict(S=5.0, I=0.0), ["I"], {}, 365, pulses=[halve, add])
    assert js.r0(model) == pytest.approx(2, rel=1e-6)  # the other order would leave S = 1
    assert js.simulate(model, [100, 101])["S"].values.tolist() == [5, 3.5]


@pytest.mark.parametrize(
    "params",
    [
        dict(aa=0.3, ba=0.5, ab=0.2),
        dict(gamma=0.0, aa=0.1),  # only the pulse removes
        dict(aa=3.0, ba=1.0),  # born infected
        dict(aa=0.0, bb=0.0, ab=1.0, ba=1.0),  # the patches change places
        dict(aa=1e-20, bb=1e-20, ab=1.0, ba=1.0),
        dict(aa=0.0, day=0.0),  # one strain is wiped out
        dict(gamma=0.0, aa=0.0, ba=1.0, ab=0.5),
    ],
)
def test_what_a_pulse_does_to_the_infected_is_not_divided(params):
    def log_radius(factor):
        return np.log(abs(np.linalg.eigvals(patches_monodromy(params, factor))).max())

    assert js.r0(PATCHES, params) == pytest.approx(brentq(log_radius, 0.1, 100), rel=1e-6)
    assert js.growth_rate(PATCHES, params) == pytest.approx(log_radius(1) / 100, rel=1e-6)
    assert np.asarray(js.monodromy(PATCHES, params)) == pytest.approx(patches_monodromy(params), rel=1e-6)


@pytest.mark.parametrize("params", [dict(aa=0.0, bb=0.0), dict(aa=0.0, bb=0.0, ba=1.0, gamma=0.0)])
def test_pulses_that_end_every_chain_leave_an_r0_of_zero(params):
    assert js.r0(PATCHES, params) == 0
    assert js.growth_rate(PATCHES, params) == -np.inf


@pytest.mark.parametrize(
    ("params", "status"),
    [
        (dict(aa=-0.1), js.Status.NEGATIVE_PULSE),
        (dict(ab=-0.1), js.Status.NEGATIVE_PULSE),
        (dict(seed=1e-9), js.Status.PULSE_INFECTS),
        (dict(aa=8.0), js.Status.NO_WAY_OUT),
        (dict(gamma=0.0), js.Status.NO_WAY_OUT),
        (dict(day=np.inf), js.Status.BAD_SETUP),
    ],
)
def test_a_pulse_that_breaks_an_assumption_is_refused(params, status):
    assert js.sweep(PATCHES, {}, params)["status"] == status
    with pytest.raises(js.ModelError, match=status.message[:30]):
        js.r0(PATCHES, params)


def test_a_pulse_whose_derivative_misleads_is_refused():
    hidden = js.Pulse(1, lambda y, p: dict(A=jax.lax.stop_gradient(y.A) / 2))
    assert js.sweep(PATCHES.replace(pulses=[hidden]), {})["status"] == js.Status.NOT_LINEARISABLE


def test_another_solver_and_a_type_take_pulses():
    params = dict(aa=0.3, ba=0.5, ab=0.2)
    assert js.r0(PATCHES, params, solver=diffrax.Tsit5()) == pytest.approx(js.r0(PATCHES, params), rel=2e-6)
    number = js.r0(js.by_type(PATCHES, "A"), params)
    assert js.growth_rate(PATCHES, params | dict(beta=0.04 / number)) == pytest.approx(0, abs=1e-7)


def test_the_chance_of_an_outbreak_is_thinned_by_a_pulse():
    def backward(p, start, end):
        return solve_ivp(lambda _, p: 0.02 * p - 0.04 * p * (1 - p), (end, start), [p], rtol=1e-11).y[0, -1]

    after = brentq(lambda p: backward(0.5 * p, 0, 100) - p, 1e-3, 1)
    expected = [backward(after / 2, 0, 30), after / 2, backward(after / 2, 31, 130)]
    chances = js.outbreak_probability(PATCHES, [0, 30, 31], dict(aa=0.5))
    assert chances["A"].values == pytest.approx(expected, rel=1e-5)
    with pytest.raises(js.ModelError, match="not add to them"):
        js.outbreak_probability(PATCHES, [0], dict(aa=2.0))


def test_check_shows_the_orbit_and_the_flows_between_pulses():
    found = js.check(SIR, dict(day=0))
    run = scipy_run(SIR, np.arange(366.0), dict(day=0), dict(S=found.orbit["S"][0].item()))
    assert found.orbit["S"].values == pytest.approx(run["S"], rel=1e-6)
    assert run["S"][-1] == pytest.approx(run["S"][0], rel=1e-6)
    assert found.r0_averaged == pytest.approx(sir_r0(0, 0.5), rel=1e-6)
    assert "ok       no pulse makes" in repr(found)
    assert js.check(PATCHES, dict(aa=0.5, ba=0.5)).V.values == pytest.approx(np.diag([0.02, 0.03]))


def test_verbs_that_have_no_meaning_refuse():
    for verb in (js.r0_averaged, lambda model: js.sweep(model, {}, averaged=True)):
        with pytest.raises(js.ModelError, match="no averaged R0"):
            verb(SPRAYED)
    with pytest.raises(js.ModelError, match="no rate to freeze"):
        js.frozen_r0(SIR, [0])
    with pytest.raises(js.ModelError, match="time of a jump or a pulse"):
        js.timing(SIR, "day")
    with pytest.raises(js.ModelError, match="both pulses and delays"):
        js.r0(SIR.replace(field=lambda t, y, p: SIR.field(t, js.past(y, 3.0), p)))


@pytest.mark.parametrize(
    ("time", "change", "message"),
    [
        ("dya", vaccinate, "Did you mean 'day'"),
        ([1, 2], vaccinate, "a pulse for each"),
        (lambda p: jnp.ones(2), vaccinate, "a pulse for each"),
        (1, dict(S=0.5), "must be a function"),
        (1, lambda t, y, p: {}, r"two arguments, \(y, p\)"),
        (1, lambda y, p: y.S, "must return a dict"),
        (1, lambda y, p: dict(V=y.S), "Unknown compartment 'V'"),
        (1, lambda y, p: dict(S=jnp.ones(2)), "has shape"),
    ],
)
def test_a_pulse_that_is_badly_written_gets_a_remedy(time, change, message):
    with pytest.raises(js.ModelError, match=message):
        js.r0(SIR.replace(pulses=[js.Pulse(time, change)]))


def test_a_pulse_is_part_of_a_stores_identity(tmp_path):
    def model(day, share):
        return SEIR.replace(pulses=[js.Pulse(day, lambda y, p: vaccinate(y, share)), SEIR.pulses[1]])

    js.sweep(model(0, 0.3), {}, store=tmp_path / "a.zarr")
    for other in (model(1, 0.3), model(0, 0.31), SEIR.replace(pulses=[])):
        with pytest.raises(js.ModelError, match="another model"):
            js.sweep(other, {}, store=tmp_path / "a.zarr")


def test_a_changed_global_of_a_pulse_is_noticed():
    shares = [0.5]
    model = SIR.replace(pulses=[js.Pulse(1, lambda y, p: vaccinate(y, shares[0]))])
    bind(model)
    shares[0] = 0.6
    with pytest.warns(js.ModelWarning, match="shares has changed"):
        bind(model)
