"""Loops in which each lane stops by itself, written once for NumPy and for JAX.

With NumPy arrays they are Python loops, which drop the lanes that are done and compile nothing. With traced
arrays they are `lax` loops, which mask those lanes instead.
"""

from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseason._floquet.batching.shapes import Array, Index, Integers, Mask, host

Tree = TypeVar("Tree")
Context = TypeVar("Context")

_ON_HOST = np.ndarray, np.generic
_MOST_MASKED = 32  # so few lanes fill one call of a kernel anyway


class Shared(NamedTuple, Generic[Tree]):
    """Arrays that are the same in all lanes."""

    value: Tree


def is_shared(node: object) -> bool:
    return type(node) is Shared


def unshared(array: Array | Shared[Array]) -> Array:
    return array.value if isinstance(array, Shared) else array


def namespace(array: object) -> ModuleType:
    return np if isinstance(array, _ON_HOST) else jnp


def choose(mask: Mask, chosen: Tree, other: Tree) -> Tree:
    """Lane by lane, one tree or the other. Their arrays have the same shapes."""
    xp = namespace(mask)
    if xp is np and (count := np.count_nonzero(mask)) in (0, mask.size):
        return chosen if count else other
    return jax.tree.map(
        lambda a, b: a if is_shared(a) else xp.where(mask, a, b), chosen, other, is_leaf=is_shared
    )


def take(tree: Tree, lanes: np.ndarray | Array) -> Tree:
    return jax.tree.map(lambda x: x if is_shared(x) else x.take(lanes, axis=-1), tree, is_leaf=is_shared)


def put(whole: Tree, lanes: np.ndarray | Array, part: Tree) -> None:
    """Write into NumPy arrays."""
    for into, values in zip(*(jax.tree.leaves(x, is_leaf=is_shared) for x in (whole, part)), strict=True):
        if not is_shared(into):
            into[..., lanes] = values


def iterate(
    step: Callable[[Context, Tree, Mask, Index], tuple[Tree, Mask]],
    context: Context,
    state: Tree,
    going: Mask,
) -> Tree:
    """Repeat `step(context, state, going, turn)`, which gives the next state and the lanes that go on.

    Whatever differs between lanes must reach `step` through its arguments, since it may see only some lanes.
    """
    if namespace(going) is np:
        return _iterate_on_host(step, context, state, going, np.int64(0))

    def turn(carry: tuple[Tree, Mask, Index]) -> tuple[Tree, Mask, Index]:
        state, going, count = carry
        new, still = step(context, state, going, count)
        state = jax.tree.map(lambda a, b: a.astype(b.dtype), choose(going, new, state), state)
        return state, going & still, count + 1

    start = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), state), going, jnp.zeros((), int)
    return lax.while_loop(lambda carry: carry[1].any(), turn, start)[0]


def _iterate_on_host(step: Callable, context: object, state: Tree, going: Mask, turn: np.int64) -> Tree:
    while count := np.count_nonzero(going):
        if count < going.size > _MOST_MASKED:
            lanes = np.flatnonzero(going)
            part = _iterate_on_host(step, take(context, lanes), take(state, lanes), going[lanes], turn)
            state = jax.tree.map(np.array, state)
            put(state, lanes, part)
            break
        new, still = step(context, state, going, turn)
        state = choose(going, new, state)
        going, turn = going & still, turn + 1
    return state


def where_needed(
    mask: Mask, function: Callable[[Context, Mask], Tree], context: Context, other: Tree
) -> Tree:
    """`function(context, mask)` in the lanes of `mask`, and `other` in the rest."""
    if namespace(mask) is np and (count := np.count_nonzero(mask)) in (0, mask.size):
        return function(context, mask) if count else other
    return iterate(lambda context, _, going, __: (function(context, going), ~going), context, other, mask)


def in_groups(
    groups: Iterable[Integers], function: Callable[[Context], Tree], context: Context, other: Tree
) -> Tree:
    """`function(context)` on each group of lanes by itself, and `other` in the rest. NumPy only."""
    found = jax.tree.map(np.array, other)
    for group in filter(len, groups):
        put(found, group, function(take(context, group)))
    return found


def repeat(times: int | Index, function: Callable[[Index, Tree], Tree], value: Tree) -> Tree:
    """`function(turn, value)`, as often in every lane."""
    if namespace(jax.tree.leaves(value)[0]) is jnp:
        return lax.fori_loop(0, times, function, value)
    for turn in host.arange(int(times)):
        value = function(turn, value)
    return value
