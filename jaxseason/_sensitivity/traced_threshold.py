"""The threshold as a JAX function, differentiated implicitly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxseason._execution.traced import traced_value
from jaxseason._floquet import Output, Request
from jaxseason._model.precision import working_dtype
from jaxseason._sensitivity import brackets
from jaxseason._sensitivity.brackets import Bracket
from jaxseason._tracing.system import Inputs, System

SCAN = 64  # the points at which the bounds are searched for crossings


class _R0Along(NamedTuple):
    system: System
    structure: Any  # of the Inputs
    name: str
    rtol: float

    def r0(self, x: Array, leaves: Any) -> Array:
        inputs = jax.tree.unflatten(self.structure, leaves)
        inputs = inputs._replace(params=inputs.params | {self.name: x})
        return traced_value(self.system, inputs, Request((Output.R0,), self.rtol))


class _Narrowing(NamedTuple):
    rounds: Array
    bracket: Bracket
    single: Array  # the scan found just one crossing
    goes_on: Array


def traced_threshold(system: System, inputs: Inputs, name: str, bounds: Any, rtol: float) -> Array:
    """NaN unless the bounds hold one crossing, and R0 is continuous there."""
    leaves, structure = jax.tree.flatten(inputs)
    ends = lax.stop_gradient(jnp.asarray(bounds, working_dtype()))
    return _root(_R0Along(system, structure, name, rtol), ends, *map(jnp.asarray, leaves))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(problem: _R0Along, ends: Array, *leaves: Array) -> Array:
    return _search(problem, ends, leaves)


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_with_tangent(problem: _R0Along, primals: Any, tangents: Any) -> tuple[Array, Array]:
    root, leaves = _root(problem, *primals), dict(enumerate(primals[1:]))
    moved = {k: tangent for k, tangent in enumerate(tangents[1:]) if not isinstance(tangent, SymbolicZero)}
    by_root, by_leaf = jax.grad(lambda x, some: problem.r0(x, list((leaves | some).values())), (0, 1))(
        root, {k: leaves[k] for k in moved}
    )
    terms = [(-by_leaf[k] / by_root * moved[k]).sum() for k in moved]
    return root, sum(terms, jnp.zeros_like(root))


@jax.jit(static_argnums=0)
def _search(problem: _R0Along, ends: Array, leaves: Any) -> Array:
    """The scan is the loop's first round, so that the kernel of R0 is compiled only once."""

    def one_round(last: _Narrowing) -> _Narrowing:
        scanning = last.rounds == 0
        x = jnp.where(
            scanning, brackets.scan_points(ends[0], ends[1], SCAN), brackets.trial_points(last.bracket, SCAN)
        )
        excess = jax.vmap(problem.r0, (0, None))(x, leaves) - 1
        excess = jnp.where(scanning, brackets.touching_ends(excess, problem.rtol), excess)
        crossed, candidates = brackets.within(last.bracket, x, excess)
        found = brackets.first_crossing(crossed, candidates)
        single = last.single & (~scanning | (crossed.sum() == 1))
        return _Narrowing(last.rounds + 1, found, single, single & found.goes_on(last.bracket, problem.rtol))

    unknown, ordered = jnp.full_like(ends[0], jnp.nan), ends[0] < ends[1]
    first = _Narrowing(jnp.array(0), Bracket(ends[0], ends[1], unknown, unknown), ordered, ordered)
    last = lax.while_loop(lambda s: s.goes_on & (s.rounds < brackets.MOST_ROUNDS), one_round, first)
    return jnp.where(last.single & last.bracket.is_settled(problem.rtol), last.bracket.root, jnp.nan)
