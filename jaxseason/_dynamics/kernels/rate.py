"""A user's `function(t, y, p)`, such as a rate of cases or of cost, as an argument of a compiled kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Rates
from jaxseason._tracing import user_code
from jaxseason._tracing.binding import bind
from jaxseason._tracing.system import Inputs, State, System

_TOTAL = "(total)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rate:
    """The function as the field of a model with one more compartment, its total.

    So, like a model, it is compiled by what it computes. Compiled by identity, a function that reads a
    global variable would keep that variable's first value for ever.
    """

    system: System = dataclasses.field(metadata=dict(static=True))
    inputs: Inputs

    def __call__(self, t: jax.Array, y: State, params: dict[str, Any]) -> jax.Array:
        rates, _ = self.system.rates(t, y | {_TOTAL: jnp.zeros(())}, self.inputs._replace(params=params))
        return rates[_TOTAL]


def traced_rate(role: str, function: Callable[..., Any], system: System, params: dict[str, Any]) -> Rate:
    """`role` is the name of the verb's argument. An array of rates is summed."""
    if not callable(function):
        raise ModelError(f"{role} must be a function, {role}(t, y, p), not {type(function).__name__}.")

    def field(t: jax.Array, y: Any, p: Any) -> tuple[Rates, Rates]:
        values = {name: y[name] for name in system.shapes}, {name: p[name] for name in params}
        rate = user_code.call_with_state(role, function, t, *values)
        if not isinstance(rate, jax.Array | np.ndarray | np.number | int | float):
            raise ModelError(f"{role} must return a rate, as a number, not {type(rate).__name__}.")
        return dict.fromkeys(system.shapes, 0.0) | {_TOTAL: jnp.sum(rate)}, {}

    state = {name: np.zeros(shape) for name, shape in (system.shapes | {_TOTAL: ()}).items()}
    return Rate(*bind(Model(field, state, system.infected, params, 1.0)))
