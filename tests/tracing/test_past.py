"""What `js.past` refuses, and the verbs that refuse it."""

import diffrax
import jax
import jax.numpy as jnp
import pandas as pd
import pytest
from delayed_models import LATENCY, MATURATION

import jaxseason as js
from jaxseason._tracing.binding import bind


def with_past(look):
    def field(t, y, p):
        new = 0.2 * look(y, p)
        return dict(I=new - 0.1 * y.I), dict(I=new)

    return js.Model(field, dict(I=0.0), "I", dict(tau=3.0), 365.0)


@pytest.mark.parametrize(
    ("look", "message"),
    [
        (lambda y, p: js.past(y, p.tau + y.I).I, "depends on the compartments"),
        (lambda y, p: js.past(y, js.past(y, p.tau).I).I, "depends on the compartments"),
        (lambda y, p: js.past(y, p.tau * jnp.ones(2)).I, "must be one number"),
        (lambda y, p: js.past(y, "tau").I, "must be a real number"),
        (lambda y, p: js.past(y.I, p.tau), "the field's own y"),
        (lambda y, p: js.past(js.past(y, 1.0), p.tau).I, "add the lags"),
        (lambda y, p: jax.vmap(lambda lag: js.past(y, lag).I)(jnp.ones(2)).sum(), "inside a jit, vmap"),
        (lambda y, p: js.past(y, p.tau).J, "Unknown compartment 'J'"),
    ],
)
def test_a_past_that_cannot_be_had_is_refused(look, message):
    with pytest.raises(js.ModelError, match=message):
        js.r0(with_past(look))


def test_there_is_no_past_outside_a_field():
    with pytest.raises(js.ModelError, match="only inside the field"):
        js.past(dict(I=1.0), 2.0)


def test_calls_with_the_same_lag_share_it():
    model = with_past(lambda y, p: sum(js.past(y, lag).I for lag in (p.tau, 2, p.tau, 2.0)))
    assert bind(model)[0].delays == 2 == bind(MATURATION)[0].delays


def cost(t, y, p):
    return y.I + p.gamma**2


CASES = pd.Series(range(30), pd.date_range("2020-01-01", periods=30, freq="W"), float)
CONTROL = dict(controls=dict(gamma=(0.1, 0.3)), horizon=100)


@pytest.mark.parametrize(
    "verb",
    [
        js.monodromy,
        js.endemic_orbit,
        lambda model: js.outbreak_probability(model, [0.0]),
        lambda model: js.r0(model, solver=diffrax.Tsit5()),
        lambda model: js.branch(model, "beta", (0.1, 0.3)),
        lambda model: js.fit(model, CASES, observe=lambda t, y, p: y.I, free=dict(beta=(0.1, 0.5))),
        lambda model: js.optimal_control(model, cost, **CONTROL),
        lambda model: js.compare_strategies(model, cost, **CONTROL),
    ],
)
def test_no_verb_ignores_a_delay(verb):
    with pytest.raises(js.ModelError, match="delays"):
        verb(LATENCY)
