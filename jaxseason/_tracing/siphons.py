"""Reading from a field's code which compartments cannot grow from 0.

A *siphon* is a set of compartments whose rates all vanish while they are all empty (Angeli, De Leenheer &
Sontag 2007, Math. Biosci. 210:598). A smallest one is a population, such as larvae with their adults. Near 0
its rates are in proportion to it, so it can fall by any number of decades, and recover.
"""

import enum
import functools
from collections.abc import Iterator

import jax
from jax.extend import core

from jaxseason._tracing.interpreter import Tagged, interpret, tagged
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


class Flows:
    """Code whose first arguments are compartments, and whose results are rounds of one array for each."""

    def __init__(self, closed: core.ClosedJaxpr, names: list[str]) -> None:
        self.closed, self.names = closed, names
        self.zeros = functools.cache(self._zeros)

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

        def spread(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
            return [Tagged(None, Names().union(*(x.tag for x in operands)))] * len(equation.outvars)

        arguments = self._arguments([Names([name]) for name in self.names], Names())
        results = interpret(self.closed, arguments, spread, lambda _: Names())
        return {name: Names().union(*(x.tag for x in own)) for name, own in self._by_name(results).items()}

    def _zeros(self, empty: Names) -> dict[str, Zero]:
        tags = [Zero.WITH_ITS_OWN if name in empty else Zero.UNKNOWN for name in self.names]
        results = interpret(self.closed, self._arguments(tags, Zero.UNKNOWN), _zero_rule, _zero_constant)
        return {name: min(x.tag for x in own) for name, own in self._by_name(results).items()}

    def _arguments(self, tags: list[Zero] | list[Names], other: Zero | Names) -> list[Tagged]:
        return [Tagged(None, tag) for tag in tags] + tagged(self.closed.in_avals[len(tags) :], other)

    def _by_name(self, results: list[Tagged]) -> dict[str, list[Tagged]]:
        return {name: results[k :: len(self.names)] for k, name in enumerate(self.names)}


def _zero_constant(constant: jax.Array) -> Zero:
    return Zero.ALWAYS if is_zero(constant) else Zero.UNKNOWN


def _zero_rule(equation: core.JaxprEqn, operands: list[Tagged]) -> list[Tagged]:
    name = equation.primitive.name
    keeps_zero = name in _ZERO_AT_ZERO or (name == "integer_pow" and equation.params["y"] > 0)

    def holds(kind: Zero) -> bool:
        zeros = [x.tag >= kind for x in operands]
        in_place = kind is not Zero.WITH_ITS_OWN or name in _ENTRY_BY_ENTRY
        return in_place and (all(zeros) if keeps_zero else vanishes(name, zeros))

    return [Tagged(None, max(kind for kind in Zero if not kind or holds(kind)))] * len(equation.outvars)
