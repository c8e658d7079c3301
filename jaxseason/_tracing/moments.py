"""A field's seasonal coefficients, computed once for each time and not again for each use.

They are whatever the field makes of time and parameters before a compartment enters. Left to itself, XLA
computes them anew for every entry of every matrix.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, evaluate, interpret
from jaxseason._tracing.system import Inputs, State, System


class Moment(NamedTuple):
    t: Array
    coefficients: dict[int, Array]  # by their place in the field's code. Those not given are computed


class _Tag(NamedTuple):
    timed: bool = False
    stateful: bool = False
    marked: bool = False
    place: int = -1


def bare(t: Array | Moment) -> Moment:
    return Moment(t.t if isinstance(t, Moment) else t, {})


def rates(system: System, inputs: Inputs, moment: Moment, y: State) -> tuple[State, State]:
    """`system.rates`, with the moment's coefficients in their places."""
    return _run(system, inputs, moment, y, None)[0]


@jax.jit(static_argnums=0)
def coefficients(system: System, inputs: Inputs, t: Array) -> dict[int, Array]:
    return {k: x.value for k, x in _run(system, inputs, bare(t), _blank(system), None)[1].items()}


@jax.jit(static_argnums=(0, 3))
def unmoved_coefficients(
    system: System, inputs: Inputs, t: Array, marked: tuple[bool, ...]
) -> dict[int, Array]:
    """Those that the marked leaves of the inputs do not touch."""
    found = _run(system, inputs, bare(t), _blank(system), marked)[1]
    return {k: x.value for k, x in found.items() if not x.tag.marked}


def _blank(system: System) -> State:
    return {name: jnp.zeros(shape) for name, shape in system.shapes.items()}


def _run(
    system: System, inputs: Inputs, moment: Moment, y: State, marked: Sequence[bool] | None
) -> tuple[Any, dict[int, Tagged]]:
    """The field's result, and the coefficients that it met."""
    met: dict[int, Tagged] = {}
    places = itertools.count()

    def meet(values: Sequence[Tagged]) -> None:
        met.update(
            {x.tag.place: x for x in values if x.tag.timed and not x.tag.stateful and x.tag.place >= 0}
        )

    def rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
        tag = _Tag(*(any(x.tag[k] for x in operands) for k in range(3)))
        if tag.stateful:
            meet(operands)
        placed = [(next(places), value) for value in evaluate(equation, operands)]
        return [Tagged(moment.coefficients.get(k, value), tag._replace(place=k)) for k, value in placed]

    closed, shapes = jax.make_jaxpr(system.rates, return_shape=True)(moment.t, y, inputs)
    args = [Tagged(moment.t, _Tag(timed=True)), *(Tagged(x, _Tag(stateful=True)) for x in jax.tree.leaves(y))]
    args += [
        Tagged(x, _Tag(marked=bool(marked and marked[k]))) for k, x in enumerate(jax.tree.leaves(inputs))
    ]
    results = interpret(closed, args, rule, lambda _: _Tag())
    meet(results)
    return jax.tree.unflatten(jax.tree.structure(shapes), [x.value for x in results]), met
