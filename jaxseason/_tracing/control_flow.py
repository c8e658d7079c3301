"""JAX's calls, branches and loops, written out so that a pass over a field's code sees what is in them."""

from collections.abc import Callable, Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxseason._tracing.places import is_own

AnyJaxpr = core.ClosedJaxpr | core.Jaxpr

_CALLS = dict(jit="jaxpr", remat2="jaxpr", checkpoint="jaxpr", closed_call="call_jaxpr")
_MOST_UNROLLED = 256  # equations


def opened(equation: core.JaxprEqn) -> AnyJaxpr | None:
    """Code that does the same with no call, branch or loop at its top. None for what must stay whole."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _placed_at(equation, params[_CALLS[name]])
    if name == "custom_vjp_call":  # which forward mode cannot take
        return None if "pure_callback" in primitives(params["call_jaxpr"]) else params["call_jaxpr"]
    if name == "call_hi_primitive" and all(x.aval.dtype.kind in "iu" for x in equation.outvars):  # type: ignore[attr-defined]
        return _traced(_expanded, equation)  # in newer JAX, `searchsorted` hides its comparisons in one
    if name == "cond" and not equation.effects:
        return _traced(_all_branches, equation)
    if name == "scan" and 0 < params["length"] * len(list(equations(params["jaxpr"]))) <= _MOST_UNROLLED:
        return _traced(_unrolled_scan, equation)
    return None


def scan_as_while(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    return _traced(_counted_scan, equation)


def with_bodies(equation: core.JaxprEqn, run: Callable[..., list[Array]]) -> core.JaxprEqn:
    """A loop in which `run(jaxpr, *operands)` stands for each of its own pieces of code."""

    def replaced(jaxpr: core.ClosedJaxpr) -> core.ClosedJaxpr:
        return jax.make_jaxpr(lambda *operands: run(jaxpr, *operands))(*jaxpr.in_avals)

    keys = [key for key in ("jaxpr", "cond_jaxpr", "body_jaxpr") if key in equation.params]
    return equation.replace(params=equation.params | {key: replaced(equation.params[key]) for key in keys})


def equations(code: AnyJaxpr, whole: Collection[str] = ()) -> Iterator[core.JaxprEqn]:
    """At any depth, but not within the `jit`s that `whole` names."""
    for equation in getattr(code, "jaxpr", code).eqns:  # type: ignore[union-attr]
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, AnyJaxpr) and equation.params.get("name") not in whole:
                yield from equations(_placed_at(equation, inner), whole)


def primitives(code: AnyJaxpr) -> frozenset[str]:
    return frozenset(equation.primitive.name for equation in equations(code))


def _placed_at(call: core.JaxprEqn, code: AnyJaxpr) -> AnyJaxpr:
    """A library's code takes the place of its call, for messages."""
    if not is_from_library(code):
        return code
    jaxpr = code.jaxpr if isinstance(code, core.ClosedJaxpr) else code
    jaxpr = jaxpr.replace(eqns=[equation.replace(source_info=call.source_info) for equation in jaxpr.eqns])
    return core.ClosedJaxpr(jaxpr, getattr(code, "consts", ()))


def is_from_library(code: AnyJaxpr) -> bool:
    source = getattr(code, "jaxpr", code).debug_info.func_src_info or ""  # type: ignore[union-attr]
    return " at " in source and not is_own(source.partition(" at ")[2])


def _traced(function: Callable[..., list[Array]], equation: core.JaxprEqn) -> core.ClosedJaxpr:
    return jax.make_jaxpr(lambda *operands: function(equation, operands))(*(x.aval for x in equation.invars))


def _expanded(equation: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    primitive = equation.params["_prim"]
    return jax.tree.leaves(primitive.expand(*jax.tree.unflatten(primitive.in_tree, operands)))


def _all_branches(equation: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    results = [core.jaxpr_as_fun(branch)(*operands[1:]) for branch in equation.params["branches"]]
    return [lax.select_n(operands[0], *cases) for cases in zip(*results, strict=True)]


class _ScanLoop:
    def __init__(self, equation: core.JaxprEqn, operands: Sequence[Array]) -> None:
        params = equation.params
        fixed, carried = _scan_counts(equation)
        self.length, self.reverse, self.body = params["length"], params["reverse"], params["jaxpr"]
        self.constants, self.start = operands[:fixed], list(operands[fixed : fixed + carried])
        self.rows = operands[fixed + carried :]

    def place(self, turn: int | Array) -> int | Array:
        return self.length - 1 - turn if self.reverse else turn

    def step(self, turn: int | Array, carry: list[Array]) -> tuple[list[Array], list[Array]]:
        rows = (jnp.asarray(x)[self.place(turn)] for x in self.rows)
        results = core.jaxpr_as_fun(self.body)(*self.constants, *carry, *rows)
        return results[: len(carry)], results[len(carry) :]


def _scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """Of the constants and of the carries."""
    if "ft_in" in equation.params:  # from JAX 0.12
        constants, carries, _ = equation.params["ft_in"].unpack()
        return len(constants), len(carries)
    return equation.params["num_consts"], equation.params["num_carry"]


def _unrolled_scan(equation: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    scan = _ScanLoop(equation, operands)
    carry, outputs = scan.start, []
    for turn in range(scan.length):
        carry, row = scan.step(turn, carry)
        outputs.append(row)
    return [*carry, *map(jnp.stack, zip(*outputs[:: -1 if scan.reverse else 1], strict=True))]


def _counted_scan(equation: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    scan = _ScanLoop(equation, operands)

    def one_turn(state: tuple[Array, list[Array], list[Array]]) -> tuple[Array, list[Array], list[Array]]:
        turn, carry, outputs = state
        carry, row = scan.step(turn, carry)
        return turn + 1, carry, [x.at[scan.place(turn)].set(new) for x, new in zip(outputs, row, strict=True)]

    blank = [jnp.zeros_like(x.aval) for x in equation.outvars[len(scan.start) :]]  # type: ignore[arg-type]
    _, carry, outputs = lax.while_loop(
        lambda s: s[0] < scan.length, one_turn, (jnp.array(0), scan.start, blank)
    )
    return [*carry, *outputs]
