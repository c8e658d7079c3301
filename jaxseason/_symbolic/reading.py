"""Tracing a field so that its forcings stay whole, and its intermediate values keep their author's names."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array
from jax.extend import core

from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model
from jaxseason._symbolic.translation import Definitions, translated
from jaxseason._tracing import user_code
from jaxseason._tracing.places import is_own_frame, raised_at
from jaxseason._tracing.system import Inputs, System

_forcing = core.Primitive("forcing")
_forcing.def_abstract_eval(lambda *_, names, shape: jax.core.ShapedArray(shape, np.float64))


class Equations(NamedTuple):
    """By the symbol of each entry of the state. They use the `definitions`."""

    rates: dict[sympy.Symbol, sympy.Expr]
    new_infections: dict[sympy.Symbol, sympy.Expr]  # in the order of the infected
    definitions: Definitions


@dataclasses.dataclass(frozen=True)
class _Forcing:
    """Called on single numbers, it is one primitive. Any other use shows its code and its numbers."""

    name: str
    function: Callable[..., Array]
    entries: Callable[[str, tuple[int, ...]], list[str]]

    def __call__(self, *args: Array) -> Array:
        if any(np.ndim(x) or hasattr(x, "batch_dim") for x in args):  # an array, or one under vmap
            return self.function(*args)
        shape = jax.eval_shape(lambda: jnp.asarray(self.function(*args))).shape
        return _forcing.bind(
            *map(jnp.asarray, args), names=tuple(self.entries(self.name, shape)), shape=shape
        )

    def __getattr__(self, name: str) -> object:
        return getattr(self.function, name)


def read_equations(model: Model, system: System, inputs: Inputs) -> Equations:
    """Call it in float64."""
    forcings = {
        name: _Forcing(name, x, system.names.entries) for name, x in inputs.params.items() if callable(x)
    }
    numbers = {name: x for name, x in inputs.params.items() if name not in forcings}
    for name in ({"t", *system.shapes} & inputs.params.keys()) | ({"t"} & system.shapes.keys()):
        raise ModelError(
            f"{name!r} names two things, which a formula could not tell apart. Rename one of them."
        )
    names = list[str]()

    def field(t: Array, y: dict[str, Array], params: dict[str, Array]) -> tuple[list[Array], ...]:
        with _local_values() as seen:
            result = user_code.call_with_state("The field", model.field, t, y, params | forcings)
        rates, new = user_code.checked_rates(result, y, system.infected)
        names.extend(name for name, _ in seen.values())
        return (
            [rates[x] for x in system.shapes],
            [new[x] for x in system.infected],
            [x for _, x in seen.values()],
        )

    blank = {name: np.zeros(shape) for name, shape in system.shapes.items()}
    try:
        closed = jax.make_jaxpr(field)(np.zeros(()), blank, numbers)
    except ModelError as error:
        if not system.delays:
            raise
        raise ModelError(
            f"The field reads the past{raised_at(error)}, so its F and V are no matrices. Replace the delay "
            "by a chain of stages."
        ) from None
    arguments = [np.array(sympy.Symbol("t")), *_symbols(system, blank), *_symbols(system, numbers)]
    taken = {"t", *system.shapes, *inputs.params}
    named = _unique(dict(zip(names[::-1], closed.jaxpr.outvars[::-1], strict=False)), taken)
    results, definitions = translated(closed, arguments, named)

    def by_entry(compartments: tuple[str, ...], arrays: list[np.ndarray]) -> dict[sympy.Symbol, sympy.Expr]:
        entries = (entry for array in arrays[: len(compartments)] for entry in array.ravel())
        return dict(zip(map(sympy.Symbol, system.labels(compartments)), entries, strict=True))

    new = by_entry(system.infected, results[len(system.shapes) :])
    return Equations(by_entry(tuple(system.shapes), results), new, definitions)


def _unique(values: Mapping[str, object], taken: set[str]) -> dict[core.Var, str]:
    return {x: name for name, x in values.items() if name not in taken and isinstance(x, core.Var)}


def _symbols(system: System, values: Mapping[str, object]) -> Iterator[np.ndarray]:
    """For each leaf, in JAX's order."""
    for path, leaf in jax.tree.flatten_with_path(values)[0]:
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        yield np.array(list(map(sympy.Symbol, system.names.entries(name, leaf.shape)))).reshape(leaf.shape)


@contextlib.contextmanager
def _local_values() -> Iterator[dict[int, tuple[str, Array]]]:
    """The single numbers that the author's functions hold as they return. A caller's name for one wins."""
    seen, trace, before = dict[int, tuple[str, Array]](), core.get_opaque_trace_state(), sys.getprofile()

    def on_event(frame: FrameType, event: str, _: object) -> None:
        if event == "return" and is_own_frame(frame) and core.get_opaque_trace_state() == trace:
            for name, x in list(frame.f_locals.items()):
                if (
                    isinstance(x, jax.core.Tracer)
                    and not x.shape
                    and x.dtype.kind == "f"
                    and name[0].isalpha()
                ):
                    seen[id(x)] = name, x

    sys.setprofile(on_event)
    try:
        yield seen
    finally:
        sys.setprofile(before if callable(before) else None)
