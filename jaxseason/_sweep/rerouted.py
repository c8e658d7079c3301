"""A model in which each entry of F can be scaled by itself, with V left as it is."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseason._execution.call import Call
from jaxseason._floquet import linearised
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import Model, overridden
from jaxseason._tracing.delays import past
from jaxseason._tracing.pruning import with_zeros
from jaxseason._tracing.system import State
from jaxseason._tracing.user_code import Names

FACTORS = (
    "factors on the routes"  # the parameter: a row for each entry that is infected, and a column a source
)
_MOST_ENTRIES = 400


def rerouted(call: Call) -> Model:
    """The new infections into each entry are those that the sources would cause if they were so scaled."""
    model, system, size = call.model, call.system, call.system.size(call.system.infected)
    if size > _MOST_ENTRIES:
        raise ModelError(
            f"The model has {size:,} infected entries; routes are told apart in up to {_MOST_ENTRIES}."
        )
    require_no_clash(model.params, [FACTORS])

    def field(t: Array, y: Names, p: Names) -> tuple[State, State]:
        inputs = call.inputs._replace(params={name: p[name] for name in call.inputs.params})
        lags = system.lags(t, inputs) if system.delays else ()
        states = [{name: x[name] for name in system.shapes} for x in (y, *(past(y, lag) for lag in lags))]

        def flows(states: list[State]) -> tuple[State, State]:
            return system.rates(t, states[0], inputs, states[1:])

        def infections(name: str, row: Array, entry: Array | np.ndarray) -> Array:
            factors = linearised.parted(system, system.infected, row)
            scaled = [x | {source: factors[source] * x[source] for source in factors} for x in states]
            return jnp.where(entry, flows(scaled)[1][name], 0.0).sum()

        (rates, new), (_, is_absent) = with_zeros(flows, states)
        rows, changed = linearised.parted(system, system.infected, p[FACTORS]), {}
        for name in (name for name in system.infected if not is_absent[name]):
            shape, count = system.shapes[name], system.size((name,))
            each = jax.vmap(infections, (None, 0, 0)) if shape else infections
            places = np.eye(count, dtype=bool).reshape(-1, *shape) if shape else np.array(True)
            changed[name] = each(name, rows[name].reshape(-1, size) if shape else rows[name], places).reshape(
                shape
            )
        return rates | {name: rates[name] + (x - new[name]) for name, x in changed.items()}, changed

    return dataclasses.replace(
        model, field=field, params=overridden(model, call.params) | {FACTORS: np.ones((size, size))}
    )
