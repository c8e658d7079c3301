"""A model as code, a `System`, and the numbers that the code takes, its `Inputs`.

Kernels take the system as a static argument and the inputs as arrays, so one compilation serves all
values of the parameters, and all models whose equations are the same.
"""

import dataclasses
import functools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxseason._model.errors import ModelError
from jaxseason._model.labels import Labels
from jaxseason._model.precision import working_dtype
from jaxseason._model.question import PLAIN, Question
from jaxseason._tracing import delays
from jaxseason._tracing.control_flow import primitives
from jaxseason._tracing.fingerprint import numbers_in
from jaxseason._tracing.interpreter import arguments_used
from jaxseason._tracing.lookups import look_ups
from jaxseason._tracing.places import Place

State = dict[str, jax.Array]


class Inputs(NamedTuple):
    """Every number that a system's code takes."""

    params: dict[str, Any]
    given: dict[str, Any]  # the state, period, jumps and pulses' times, where given as numbers
    captured: tuple[Any, ...]  # the arrays that the set-up, the field and each pulse close over


def longest_table(inputs: Inputs) -> int:
    """The longest axis of any of them. A long record shows in that even where no number can be read."""
    return max((length for leaf in jax.tree.leaves(inputs) for length in np.shape(leaf)), default=0)


class Traced(NamedTuple):
    jaxpr: core.Jaxpr
    results: Any

    def __call__(self, captured: Any, *args: Any) -> Any:
        flat = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, captured))(*jax.tree.leaves(args))
        return jax.tree.unflatten(self.results, flat)


@dataclasses.dataclass(frozen=True)
class System:
    """A model's code. Its methods take one point's inputs."""

    fingerprint: str
    shapes: dict[str, tuple[int, ...]] = dataclasses.field(compare=False)  # in the author's order
    infected: tuple[str, ...] = dataclasses.field(compare=False)
    _setup: Traced = dataclasses.field(compare=False, repr=False)
    _field: Traced = dataclasses.field(compare=False, repr=False)
    _pulses: tuple[Traced, ...] = dataclasses.field(compare=False, repr=False)
    delays: int = dataclasses.field(default=0, compare=False)  # the number of lags
    question: Question = PLAIN
    names: Labels = dataclasses.field(default_factory=Labels, compare=False, repr=False)
    _ignored_delays: int = dataclasses.field(default=0, compare=False, repr=False)

    def rates(self, t: Any, y: State, inputs: Inputs, pasts: Sequence[State] = ()) -> tuple[State, State]:
        """The rate of each compartment, and the new infections of each infected one.

        `pasts` holds the compartments at t − lag, for each of the `lags`.
        """
        if len(pasts) != self.delays:
            raise ModelError(delays.PAST_NOT_GIVEN)
        return self._run_field(t, y, inputs, [*pasts, *[y] * self._ignored_delays])[:2]

    def lags(self, t: jax.Array, inputs: Inputs) -> jax.Array:
        y = {name: jnp.zeros(shape, working_dtype()) for name, shape in self.shapes.items()}
        return jnp.stack(self._run_field(t, y, inputs, [y] * self.delays)[2:]).astype(working_dtype())

    @functools.cached_property
    def undelayed(self) -> "System":
        """With the present in place of each past. It has the same jumps, equilibria and imports."""
        if not self.delays:
            return self
        return dataclasses.replace(
            self, fingerprint=f"{self.fingerprint} undelayed", delays=0, _ignored_delays=self.delays
        )

    def _run_field(self, t: jax.Array, y: State, inputs: Inputs, pasts: list[State]) -> tuple:
        return self._field(inputs.captured[1], jnp.asarray(t, working_dtype()), y, inputs.params, pasts)

    def state(self, inputs: Inputs) -> State:
        return self._set_up(inputs, "state")

    def period(self, inputs: Inputs) -> jax.Array:
        return self._set_up(inputs, "period")

    def jumps(self, inputs: Inputs) -> jax.Array:
        """The jumps that the model and its forcings declare, neither sorted nor reduced to one period."""
        return self._set_up(inputs, "jumps")

    @property
    def pulses(self) -> int:
        return len(self._pulses)

    def pulse_times(self, inputs: Inputs) -> jax.Array:
        """From 0 up to the period."""
        return self._set_up(inputs, "pulses") if self.pulses else jnp.zeros(0, working_dtype())

    def times_a_pulse(self, name: str, inputs: Inputs) -> bool:
        """Whether the time of a pulse depends on this parameter."""

        def times(factor: jax.Array) -> jax.Array:
            value = jax.tree.map(lambda x: factor * x, inputs.params[name])
            return self.pulse_times(inputs._replace(params=inputs.params | {name: value}))

        return bool(self.pulses and arguments_used(times, jax.ShapeDtypeStruct((), working_dtype())))

    def pulsed(self, k: int, y: State, inputs: Inputs) -> State:
        """Every compartment, just after the pulse in this place of the model's list."""
        return y | self._pulses[k](inputs.captured[2 + k], y, inputs.params)

    def pulse_changes(self, k: int, names: Collection[str]) -> bool:
        return any(name in names for name in self._pulses[k].results.node_data()[1])

    def pulses_change(self, names: Collection[str]) -> bool:
        """Whether any pulse gives one of these compartments a new value."""
        return any(self.pulse_changes(k, names) for k in range(self.pulses))

    def _set_up(self, inputs: Inputs, part: str) -> Any:
        return jax.tree.map(jnp.asarray, self._setup(inputs.captured[0], inputs.params, inputs.given)[part])

    def constants(self) -> list[Any]:
        """The numbers that are written into the code."""
        return [number for jaxpr in self.jaxprs for number in numbers_in(jaxpr)]

    @property
    def jaxprs(self) -> list[core.Jaxpr]:
        return [code.jaxpr for code in (self._setup, self._field, *self._pulses)]

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset().union(*map(primitives, self.jaxprs))

    @functools.cached_property
    def look_ups(self) -> list[Place]:
        return [place for jaxpr in self.jaxprs for place in look_ups(jaxpr)]

    @property
    def uninfected(self) -> tuple[str, ...]:
        return tuple(name for name in self.shapes if name not in self.infected)

    def size(self, names: tuple[str, ...]) -> int:
        return sum(math.prod(self.shapes[name]) for name in names)

    def labels(self, names: tuple[str, ...]) -> list[str]:
        """A name for each entry of these compartments, in order: S, or S[0], S[1], …"""
        return [entry for name in names for entry in self.names.entries(name, self.shapes[name])]
