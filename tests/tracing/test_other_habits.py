"""Fields as people write them for odeint, R or MATLAB. Each refusal names the line, and its remedy works."""

import inspect
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import jaxseason as js
from jaxseason._tracing.binding import bind
from jaxseason._tracing.clocks import require_no_clock

TABLE, TIMES, PERIOD = np.array([1.0, 4.0, 2.0, 6.0]), np.arange(4.0), 4.0
UNEVEN = np.array([0.0, 0.5, 2.0, 3.0])
SPLINE = js.forcing.Interpolant(TABLE, period=PERIOD, means=False)
COUNT = 3


def filled(x, p):
    x[0] = p.k  # fails
    return x.sum()


def by_at(t, y, p):
    x = jnp.zeros(2)
    x = x.at[0].set(p.k)
    return x.sum()


# The words of a remedy, the rate of transmission as they say to write it, and its mean, which is R0.
REMEDIES = dict(
    table=(
        "jnp.asarray(table)[(t % period // step).astype(int)]",
        lambda t, y, p: jnp.asarray(TABLE)[(t % PERIOD // 1.0).astype(int)],
        3.25,
    ),
    lines=(
        "jnp.interp(t, jnp.asarray(times), jnp.asarray(values), period=period)",
        lambda t, y, p: jnp.interp(t, jnp.asarray(UNEVEN), jnp.asarray(TABLE), period=PERIOD),
        np.trapezoid([*TABLE, TABLE[0]], [*UNEVEN, PERIOD]) / PERIOD,
    ),
    spline=(
        "js.forcing.Interpolant(values, period=period, means=False)",
        lambda t, y, p: SPLINE(t),
        interpolate.CubicSpline([*TIMES, 4], [*TABLE, 1], bc_type="periodic").integrate(0, 4) / 4,
    ),
    filling=("x = x.at[i].set(value)", by_at, 3.0),
    index=("jnp.asarray(table)[p.k.astype(int)]", lambda t, y, p: jnp.asarray(TABLE)[p.k.astype(int)], 6.0),
    count=("make it a plain Python integer", lambda t, y, p: sum(TABLE[i] for i in range(COUNT)), 7.0),
    by_name=("by name, as in y.S and p.beta", lambda t, y, p: p.k * y.S / (y.S + y.I), 3.0),
    time=("from the field's own `t`", lambda t, y, p: 2 + jnp.cos(jnp.pi * t / 2), 2.0),
    power=("x ** 2", lambda t, y, p: p.k**2, 9.0),
    maximum=("jnp.maximum", lambda t, y, p: jnp.maximum(p.k, 0), 3.0),
    vector=("Wrap it in jnp.asarray", lambda t, y, p: jnp.sum(jnp.asarray([p.k, 1.0])), 4.0),
    where=("jnp.where(condition, x, 0)", lambda t, y, p: jnp.where(p.values > 3, p.values, 0).sum(), 10.0),
    scipy=("jax.scipy", lambda t, y, p: jax.scipy.stats.norm.pdf(p.k - 3), 1 / math.sqrt(2 * math.pi)),
)
HABITS = [
    ("table", lambda t, y, p: TABLE[int(t)]),
    ("table", lambda t, y, p: jnp.asarray(TABLE)[int(t % p.k)]),
    ("table", lambda t, y, p: TABLE[t.astype(int)]),
    ("table", lambda t, y, p: TABLE[round(t)]),
    ("table", lambda t, y, p: TABLE.tolist()[t]),
    ("table", lambda t, y, p: p.values[t // 1]),
    ("table", lambda t, y, p: TABLE(t)),
    ("table", lambda t, y, p: dict(enumerate(TABLE))[t]),
    ("table", lambda t, y, p: pd.Series(TABLE)[t]),
    ("table", lambda t, y, p: pd.Series(TABLE).iloc[t.astype(int)]),
    ("lines", lambda t, y, p: np.interp(t, UNEVEN, TABLE, period=PERIOD)),
    ("lines", lambda t, y, p: interpolate.interp1d(UNEVEN, TABLE)(t)),
    ("spline", lambda t, y, p: interpolate.CubicSpline(TIMES, TABLE)(t)),
    ("spline", lambda t, y, p: interpolate.splev(t, interpolate.splrep(TIMES, TABLE))),
    ("index", lambda t, y, p: TABLE[p.k]),
    ("index", lambda t, y, p: TABLE[int(p.k)]),
    ("index", lambda t, y, p: TABLE.tolist()[p.k]),
    ("index", lambda t, y, p: p.values[p.k]),
    ("count", lambda t, y, p: sum(TABLE[i] for i in range(p.k))),
    ("count", lambda t, y, p: sum(TABLE[i] for i in range(int(p.k)))),
    ("count", lambda t, y, p: TABLE[: p.k].sum()),
    ("count", lambda t, y, p: p.values[: p.k].sum()),
    ("count", lambda t, y, p: np.ones(p.k).sum()),
    ("count", lambda t, y, p: jnp.ones(p.k).sum()),
    ("count", lambda t, y, p: jnp.arange(p.k).sum()),
    ("by_name", lambda t, y, p: p.k * y[0]),
    ("by_name", lambda t, y, p: p[0]),
    ("by_name", lambda t, y, p: y[:2].sum()),
    ("by_name", lambda t, y, p: [*y]),
    ("by_name", lambda t, y, p: p.k * y.S / y.sum()),
    ("by_name", lambda t, y, p: p.k * y.S / jnp.sum(y)),
    ("by_name", lambda t, y, p: len(y)),
    ("by_name", lambda t, y, p: np.zeros_like(y)),
    ("by_name", lambda t, y, p: np.eye(2) @ y),
    ("by_name", lambda t, y, p: p.k * y),
    ("by_name", lambda t, y, p: dict(**p)),
    ("power", lambda t, y, p: p.k ^ 2),
    ("maximum", lambda t, y, p: jnp.max(p.k, 0)),
    ("maximum", lambda t, y, p: jnp.max(0, p.k)),
    ("vector", lambda t, y, p: jnp.sum([p.k, 1.0])),
    ("vector", lambda t, y, p: [1.0, 2.0] * p.k),
    ("where", lambda t, y, p: p.values[p.values > 3].sum()),
    ("scipy", lambda t, y, p: stats.norm.pdf(p.k - 3)),
]


def rates_of(beta, y):
    return dict(S=1 - y.S, I=beta * y.I - y.I), dict(I=beta * y.I)


def mended(t, y, p):
    """All the remedies in one field, so that they share a compilation."""
    return rates_of(sum(p[name] * beta(t, y, p) for name, (_, beta, _) in REMEDIES.items()), y)


MODEL = js.Model(
    mended, dict(S=1.0, I=0.0), "I", dict.fromkeys(REMEDIES, 0.0) | dict(k=3, values=TABLE), PERIOD
)


def refusal(field, line, **changes):
    with pytest.raises(js.ModelError) as caught:
        js.r0(MODEL.replace(field=field, **changes))
    assert re.search(rf"at {re.escape(__file__)}:{line}\b", str(caught.value))
    return str(caught.value)


def marked_line(function):
    lines, first = inspect.getsourcelines(function)
    return first + next(k for k, line in enumerate(lines) if line.endswith("# fails\n"))


@pytest.mark.parametrize("name", REMEDIES)
def test_the_remedy_gives_the_right_r0(name):
    assert js.r0(MODEL, {name: 1.0}) == pytest.approx(REMEDIES[name][2], rel=1e-6)


@pytest.mark.parametrize(("remedy", "beta"), HABITS)
def test_a_habit_is_refused_with_its_line_and_its_remedy(remedy, beta):
    assert REMEDIES[remedy][0] in refusal(
        lambda t, y, p: rates_of(beta(t, y, p), y), beta.__code__.co_firstlineno
    )


@pytest.mark.parametrize("zeros", [np.zeros, jnp.zeros])
def test_filling_an_array(zeros):
    message = refusal(lambda t, y, p: rates_of(filled(zeros(2), p), y), marked_line(filled))
    assert REMEDIES["filling"][0] in message


def for_odeint(y, t, p):  # fails
    S, I = y
    return [1 - S, p.k * I - I]


def swapped(state, time, p):  # fails
    return rates_of(p.k + jnp.cos(time), state)


def with_loose_parameters(t, y, beta, gamma):  # fails
    return rates_of(beta / gamma, y)


def for_ode45(t, y):  # fails
    return rates_of(3.0, y)


@pytest.mark.parametrize("field", [for_odeint, swapped, with_loose_parameters, for_ode45])
def test_other_arguments(field):
    message = refusal(field, marked_line(field))
    assert f"takes {inspect.signature(field)}, but is called with (t, y, p)" in message


@pytest.mark.parametrize("pack", [list, tuple, jnp.array, lambda rates: [jnp.array(rates)]])
def test_rates_returned_as_a_vector(pack):
    def field(t, y, p):
        rates = [1 - y.S, p.k * y.I - y.I]
        return pack(rates)  # fails

    assert "`return dict(S=..., I=...), dict(I=infection)`" in refusal(field, marked_line(field))


def test_a_vector_as_the_state():
    for state in ([1.0, 0.0], np.array([1.0, 0.0]), lambda p: [1.0, 0.0]):
        with pytest.raises(js.ModelError, match="dict of compartment → value"):
            js.r0(MODEL.replace(state=state))


def test_an_error_of_another_kind_keeps_its_own_words():
    assert refusal(lambda t, y, p: pd.DataFrame()["rain"], inspect.currentframe().f_lineno).endswith(
        "KeyError: 'rain'"
    )


def with_clock(rate, reading=lambda y: y.clock):
    def field(t, y, p):
        rates, new = rates_of(2 + jnp.cos(jnp.pi * reading(y) / 2), y)
        return rates | dict(clock=rate(y, p), follower=y.clock - y.follower), new

    return js.Model(field, dict(S=1.0, I=0.0, clock=0.0, follower=0.0), "I", dict(speed=2.0), PERIOD)


@pytest.mark.parametrize(
    "rate",
    [lambda y, p: 1, lambda y, p: jnp.ones_like(y.S), lambda y, p: 1 + 0 * y.clock, lambda y, p: 2 / p.speed],
)
def test_a_clock_is_refused_with_the_line_that_reads_it(rate):
    with pytest.raises(js.ModelError, match="'clock' is a clock: its rate is always 1,") as caught:
        js.r0(with_clock(rate))
    assert f"{__file__}:{with_clock.__code__.co_firstlineno + 2}." in str(caught.value)
    assert REMEDIES["time"][0] in str(caught.value)


@pytest.mark.parametrize(
    "verb",
    [
        js.growth_rate,
        js.check,
        js.monodromy,
        js.disease_free,
        js.endemic_orbit,
        lambda model: js.sweep(model, dict(speed=[1.0, 2.0])),
        lambda model: js.threshold(model, "speed", (1.0, 2.0)),
        lambda model: js.branch(model, "speed", (1.0, 2.0)),
        lambda model: jax.jit(lambda speed: js.r0(model, dict(speed=speed), rtol=1e-3))(1.0),
    ],
)
def test_each_verb_that_needs_an_orbit_refuses_a_clock_however_far_from_the_infected(verb):
    with pytest.raises(js.ModelError, match="'clock' is a clock"):
        verb(with_clock(lambda y, p: 1.0, lambda y: y.follower))


def test_what_is_no_clock_is_let_through():
    def passes(model, params=None, varied=()):
        return require_no_clock(*bind(model, params), varied) is None

    assert passes(with_clock(lambda y, p: 1.0, lambda y: y.S))  # a counter that feeds nothing
    assert passes(with_clock(lambda y, p: 1.0 - y.clock)) and passes(with_clock(lambda y, p: 0.0))
    growing = with_clock(lambda y, p: p.speed - 1)
    assert passes(growing, dict(speed=1.0)) and passes(growing, varied=["speed"])
    with pytest.raises(js.ModelError, match="is a clock"):
        passes(growing)


def test_a_model_with_a_clock_is_still_simulated():
    path = js.simulate(with_clock(lambda y, p: 1.0), [0.0, 1.0], state=dict(I=1.0))
    assert path.I[-1] == pytest.approx(math.exp(1 + 2 / math.pi), rel=1e-6)
