"""Reading from a field's code which compartments cannot grow from 0.

A *siphon* is a set of compartments whose rates all vanish while they are all empty (Angeli, De Leenheer &
Sontag 2007, Math. Biosci. 210:598). A smallest one is a population, such as larvae with their adults. Near 0
its rates are in proportion to it, so it can fall by any number of decades, and recover.
"""

import collections
import enum
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, evaluate, interpret
from jaxseason._tracing.pruning import is_zero, vanishes

Names = frozenset[str]

_ZERO_AT_ZERO = {"tanh", "expm1", "log1p"}
_ENTRY_BY_ENTRY = _ZERO_AT_ZERO | {
    *("add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow"),
    *("max", "min", "abs", "select_n", "convert_element_type", "fence", "copy"),
}


class Zero(enum.IntEnum):
    """When a value is 0."""

    UNKNOWN = 0
    WITH_ALL = 1  # if every entry of the siphon is
    WITH_ITS_OWN = 2  # each entry, if the siphon's entries in the same place are
    ALWAYS = 3


class _Operation(NamedTuple):
    """Values go by numbers: first the arguments, then each operation's results and each constant in turn."""

    equation: core.JaxprEqn
    operands: list[int]
    results: list[int]


class _Constant(NamedTuple):
    value: Callable[[], jax.Array | np.ndarray]  # computed only if it may be 0
    from_zero: bool


class Flows:
    """Code whose first arguments are compartments, and whose results are rounds of one array for each."""

    def __init__(self, closed: core.ClosedJaxpr, names: list[str]) -> None:
        self.names, self.zeros, self._numbers = names, functools.cache(self._zeros), itertools.count()
        self._operations, self._always = list[_Operation](), set[int]()
        self._constants = dict[int, _Constant]()
        arguments = [Tagged(None, next(self._numbers)) for _ in closed.in_avals]
        results = [x.tag for x in interpret(closed, arguments, self._noted, self._literal)]
        self._results = {name: results[k :: len(names)] for k, name in enumerate(names)}

    def largest_siphon(self, within: Names) -> Names:
        while (kept := frozenset(name for name in within if self.zeros(within)[name])) != within:
            within = kept
        return within

    def smallest_siphons(self) -> Iterator[Names]:
        """No two of them overlap."""
        rest = frozenset(self.names)
        while siphon := self.largest_siphon(rest):
            for name in self.names:
                siphon = self.largest_siphon(siphon - {name}) or siphon
            yield siphon
            rest -= siphon

    def is_entry_by_entry(self, siphon: Names) -> bool:
        """Whether its compartments are arrays in which each place, such as a town, is a siphon too."""
        return all(self.zeros(siphon)[name] >= Zero.WITH_ITS_OWN for name in siphon)

    def sources(self) -> dict[str, Names]:
        """For each compartment, those that its results depend on."""

        reads = collections.defaultdict(Names, enumerate(Names([name]) for name in self.names))
        for _, operands, results in self._operations:
            reads.update(dict.fromkeys(results, Names().union(*(reads[k] for k in operands))))
        return {name: Names().union(*(reads[k] for k in own)) for name, own in self._results.items()}

    def _zeros(self, empty: Names) -> dict[str, Zero]:
        zeros = collections.defaultdict(lambda: Zero.UNKNOWN, dict.fromkeys(self._always, Zero.ALWAYS))
        zeros.update({k: Zero.WITH_ITS_OWN for k, name in enumerate(self.names) if name in empty})
        for equation, operands, results in self._operations:
            zeros.update(dict.fromkeys(results, _when_zero(equation, [zeros[k] for k in operands])))
        return {name: min(zeros[k] for k in own) for name, own in self._results.items()}

    def _literal(self, value: jax.Array | np.ndarray) -> int:
        number = next(self._numbers)
        if not isinstance(value, jax.core.Tracer):
            self._constants[number] = _Constant(lambda: value, is_zero(value))
            self._always |= {number} if is_zero(value) else set()
        return number

    def _noted(self, equation: core.JaxprEqn, tagged_operands: list[Tagged]) -> list[Tagged]:
        """Without disease a guard round the infected, however it is spelt, is a constant that may be 0."""
        if equation.primitive.name == "custom_jvp_call":
            return interpret(equation.params["call_jaxpr"], tagged_operands, self._noted, self._literal)
        operands = [x.tag for x in tagged_operands]
        if vanishes(equation.primitive.name, [k in self._always for k in operands]):
            forms = cast(list[jax.core.ShapedArray], [variable.aval for variable in equation.outvars])
            return [Tagged(None, self._literal(np.zeros(form.shape, form.dtype))) for form in forms]
        results = [next(self._numbers) for _ in equation.outvars]
        if not all(k in self._constants for k in operands):
            self._operations.append(_Operation(equation, operands, results))
            return [Tagged(None, number) for number in results]

        @functools.cache
        def values() -> list[jax.Array]:
            with jax.ensure_compile_time_eval():
                return evaluate(equation, [Tagged(self._constants[k].value(), None) for k in operands])

        from_zero = any(self._constants[k].from_zero for k in operands)
        for place, number in enumerate(results):
            self._constants[number] = _Constant(lambda place=place: values()[place], from_zero)  # type: ignore[misc]
            if from_zero and is_zero(values()[place]):
                self._always.add(number)
        return [Tagged(None, number) for number in results]


def _when_zero(equation: core.JaxprEqn, operands: list[Zero]) -> Zero:
    name = equation.primitive.name
    keeps_zero = name in _ZERO_AT_ZERO or (name == "integer_pow" and equation.params["y"] > 0)

    def holds(kind: Zero) -> bool:
        zeros = [x >= kind for x in operands]
        in_place = kind is not Zero.WITH_ITS_OWN or name in _ENTRY_BY_ENTRY
        return in_place and (all(zeros) if keeps_zero else vanishes(name, zeros))

    return max(kind for kind in Zero if not kind or holds(kind))
