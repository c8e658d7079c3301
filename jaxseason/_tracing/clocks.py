"""Finding a compartment that stands in for the time. It never repeats, so the model has no periodic orbit."""

import functools
import operator
import weakref
from collections.abc import Callable, Collection
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend import core

from jaxseason._model.errors import ModelError
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.interpreter import Tagged, evaluate, interpret
from jaxseason._tracing.places import traced_at
from jaxseason._tracing.pruning import is_zero, vanishes
from jaxseason._tracing.system import Inputs, System

_Known = dict[object, object]  # the inputs' leaves by their places, and what has been computed from them
_VARIED = object()


class _Reads(NamedTuple):
    """The places of the arguments on which a value depends. The inputs count from 0, after the state."""

    places: frozenset[int] = frozenset()
    zero: bool = False


class _Steady(NamedTuple):
    """A compartment whose rate depends on neither the time nor the state."""

    name: str
    places: frozenset[int]  # among the leaves of the inputs
    rate: Callable[[_Known], object]


_STEADY: weakref.WeakKeyDictionary[System, list[_Steady]] = weakref.WeakKeyDictionary()


def require_no_clock(system: System, inputs: Inputs, varied: Collection[str] = ()) -> None:
    """Refuse a compartment that changes at a constant rate, and bears on the infected.

    A rate that depends on a parameter in `varied` may be 0 somewhere, so it is left to each point's status.
    """
    system = system.undelayed
    if (steady := _STEADY.get(system)) is None:
        steady = _STEADY[system] = _steady_compartments(system, inputs)
    for name, places, rate in steady:
        hidden = {key: jax.tree.map(lambda _: _VARIED, inputs.params[key]) for key in varied}
        leaves = jax.tree.leaves(inputs._replace(params=inputs.params | hidden))
        if any(leaves[k] is _VARIED or isinstance(leaves[k], jax.core.Tracer) for k in places):
            continue
        with jax.ensure_compile_time_eval():
            moving = [
                x for x in np.asarray(rate(dict(enumerate(leaves)))).ravel() if np.isfinite(x) and x != 0
            ]
        if moving:
            raise ModelError(
                f"The compartment {name!r} is a clock: its rate is always {moving[0]:g}, and the field reads "
                f"it{_first_reader(system, inputs, name)}. It never repeats, so the model has no periodic "
                "orbit and no R0. Take it out of the state and the rates, and compute it from the field's "
                "own `t`. If it is a population, give it deaths."
            )


def _field(system: System, inputs: Inputs) -> tuple[core.ClosedJaxpr, list[str]]:
    """The rates' code, which takes the time, the compartments and the inputs; and the compartments' order."""
    y = {name: np.zeros(shape, working_dtype()) for name, shape in system.shapes.items()}
    closed = jax.make_jaxpr(lambda *args: system.rates(*args)[0])(np.zeros((), working_dtype()), y, inputs)
    return closed, sorted(y)


def _steady_compartments(system: System, inputs: Inputs) -> list[_Steady]:
    """Only those on which the infected depend, by whatever way. A counter that feeds nothing is none."""
    closed, names = _field(system, inputs)
    first = 1 + len(names)
    args = [
        Tagged(operator.itemgetter(k - first), _Reads(frozenset([k - first])))
        for k in range(len(closed.jaxpr.invars))
    ]
    rates = dict(
        zip(names, interpret(closed, args, _deferred, lambda x: _Reads(zero=is_zero(x))), strict=True)
    )
    bearing = set(system.infected)
    for _ in names:
        bearing |= {names[k] for name in bearing for k in rates[name].tag.places if -first < k < 0}
    return [
        _Steady(name, rates[name].tag.places, functools.partial(_computed, rates[name].value))
        for name in system.uninfected
        if not system.pulses_change([name])
        if name in bearing and not rates[name].tag.zero and min(rates[name].tag.places, default=0) >= 0
    ]


def _deferred(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    """Each value is a function of the inputs' leaves, so only the few operations behind a rate ever run."""
    if vanishes(equation.primitive.name, [x.tag.zero for x in operands]):
        kinds = [cast(jax.core.ShapedArray, variable.aval) for variable in equation.outvars]
        return [Tagged(np.zeros(kind.shape, kind.dtype), _Reads(zero=True)) for kind in kinds]

    def result(k: int, known: _Known) -> object:
        if result not in known:
            known[result] = evaluate(equation, [Tagged(_computed(x.value, known), None) for x in operands])
        return cast(list[object], known[result])[k]

    reads = _Reads(frozenset().union(*(x.tag.places for x in operands)))
    return [Tagged(functools.partial(result, k), reads) for k in range(len(equation.outvars))]


def _computed(value: object, known: _Known) -> object:
    return value(known) if callable(value) else value


def _first_reader(system: System, inputs: Inputs, name: str) -> str:
    closed, names = _field(system, inputs)
    variable = closed.jaxpr.invars[1 + names.index(name)]
    readers = (equation for equation in closed.jaxpr.eqns if any(x is variable for x in equation.invars))
    return next(map(traced_at, readers), "")
