"""A model never runs another's code, and says so when its own has changed."""

import dataclasses

import jax
import numpy as np
import pytest
from jax import lax

import jaxseason as js
from jaxseason._tracing.binding import bind

RATE = 2.0


def model_of(infection):
    def field(t, y, p):
        new = infection(y.I)
        return dict(I=new - y.I), dict(I=new)

    return js.Model(field, dict(I=0.0), "I", {}, 1.0)


def infection_of_one(model):
    system, inputs = bind(model)
    return float(system.rates(0.0, dict(I=np.float32(1)), inputs)[1]["I"])


def test_models_that_differ_only_in_a_rule_of_differentiation_differ():
    def with_slope(slope):
        rule = jax.custom_jvp(lambda x: x)
        rule.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return bind(model_of(rule))[0]

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


def test_a_new_model_sees_the_new_globals_of_a_function_that_jax_has_traced(monkeypatch):
    def scaled(x):
        return RATE * x

    jitted = jax.jit(scaled)

    def new_model():
        return model_of(lambda I: lax.cond(I >= 0, scaled, scaled, I) + jitted(I))

    assert infection_of_one(new_model()) == 4
    monkeypatch.setitem(globals(), "RATE", 3.0)
    assert infection_of_one(new_model()) == 6


@dataclasses.dataclass
class Settings:
    rate: float = 1.0

    def scaled(self, x):
        return self.rate * x


@pytest.mark.parametrize("name", ["RATE", "table", "settings", "options"])
def test_a_change_to_what_a_model_has_read_is_named_once(name, monkeypatch):
    table, settings, options, calls = np.ones(3), Settings(), dict(rate=1.0), []

    def helper(I):
        calls.append(1)
        return RATE * table[1] * options["rate"] * settings.scaled(I)

    model = model_of(lambda I: helper(I))
    assert infection_of_one(model) == 2
    calls.clear()  # a change that makes no difference
    assert infection_of_one(model) == 2
    dict(
        RATE=lambda: monkeypatch.setitem(globals(), "RATE", 10.0),
        table=lambda: table.fill(5),
        settings=lambda: setattr(settings, "rate", 5.0),
        options=lambda: options.update(rate=5.0),
    )[name]()
    with pytest.warns(js.ModelWarning, match=f"^{name} has changed"):
        assert infection_of_one(model) == 2
    traces = len(calls)
    assert infection_of_one(model) == 2 and len(calls) == traces
    assert infection_of_one(model.replace()) == 10
