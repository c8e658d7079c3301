"""Loops in which each lane stops by itself, written once for NumPy and for JAX.

With NumPy arrays they are Python loops, which drop the lanes that are done and compile nothing. With traced
arrays they are `lax` loops, which mask those lanes instead. Where a program has more lanes than one block,
each turn first packs those that go on into as few blocks as hold them.
"""

import abc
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
Moved = TypeVar("Moved")

_ON_HOST = np.ndarray, np.generic
_MOST_MASKED = 32  # so few lanes fill one call of a kernel anyway


class Shared(NamedTuple, Generic[Tree]):
    """Arrays that are the same in all lanes."""

    value: Tree


class Packable(abc.ABC):
    """What tells a traced loop, from anywhere in its context, how to pack the lanes."""

    @property
    @abc.abstractmethod
    def block_width(self) -> int | None:
        """None if they are only to be masked."""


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
    return each_array(lambda a, b: xp.where(mask, a, b), chosen, other)


def take(tree: Tree, lanes: np.ndarray | Array) -> Tree:
    def some(x: Array) -> Array:
        return x.take(lanes, axis=-1) if namespace(lanes) is np else jnp.take(x, lanes, axis=-1, mode="clip")

    return each_array(some, tree)


def each_array(function: Callable[..., Array], tree: Tree, *others: Tree) -> Tree:
    """`jax.tree.map` over the arrays that have lanes."""
    return jax.tree.map(
        lambda x, *rest: x if is_shared(x) else function(x, *rest), tree, *others, is_leaf=is_shared
    )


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
        if width < len(going):
            new, still = packed(
                going, width, lambda part: step(*part, jnp.ones(width, bool), count), (context, state)
            )
        else:
            new, still = step(context, state, going, count)
        return _merged(going, new, state), going & still, count + 1

    width = _block_width(context, going)
    start = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), state), going, jnp.zeros((), int)
    return lax.while_loop(lambda carry: carry[1].any(), turn, start)[0]


def _block_width(context: object, going: Mask) -> int:
    parts = jax.tree.leaves(context, is_leaf=lambda x: isinstance(x, Packable))
    return next((x.block_width for x in parts if isinstance(x, Packable)), None) or len(going)


def _merged(mask: Mask, new: Tree, old: Tree) -> Tree:
    return each_array(lambda old, new: jnp.where(mask, new, old).astype(old.dtype), old, new)


def packed(
    mask: Mask,
    width: int,
    function: Callable[[Context], Tree],
    context: Context,
    order: Integers | None = None,
) -> Tree:
    """Under a trace: `function` in the lanes of `mask`, a block at a time. It means nothing in the rest.

    `order` lists the lanes as they are to be taken, with those of the mask first.
    """
    count, lanes, room = mask.sum(), jnp.arange(len(mask)), -(-len(mask) // width) * width
    may_stay = order is None and room == len(mask)
    if order is None:
        ranks = mask.cumsum() - 1
        order = jnp.zeros_like(lanes).at[jnp.where(mask, ranks, len(mask))].set(lanes, mode="drop")
    else:
        ranks = jnp.zeros_like(lanes).at[order].set(lanes)

    def moved(tree: Moved, places: Integers) -> Moved:
        """Moving lanes costs more than much of their algebra, so it is skipped while all are wanted."""
        if not may_stay:
            return take(tree, places)
        found = lax.cond(count == len(mask), lambda: tree, lambda: take(tree, places))
        return each_array(lambda _, new: new, tree, found)

    # Spare lanes repeat the last one, so they hold up no loop.
    fewer = moved(context, order[jnp.minimum(jnp.arange(room), count - 1)])
    return moved(in_blocks(function, fewer, room, width, count), ranks)


def in_blocks(
    function: Callable[[Context], Tree], context: Context, lanes: int, width: int, count: int | Index
) -> Tree:
    """Under a trace: `function` of the first `count` of so many lanes, a block at a time.

    The other lanes are 0, and what is `Shared` is left out.
    """

    def with_every_lane(x: Array) -> Array | Shared[None]:
        return Shared(None) if is_shared(x) else jnp.broadcast_to(x, (*x.shape[:-1], width))

    @jax.jit  # so that finding the shapes does not trace it a second time
    def on_block(k: Index) -> Tree:
        block = each_array(lambda x: lax.dynamic_slice_in_dim(x, k * width, width, -1), context)
        return jax.tree.map(with_every_lane, function(block), is_leaf=is_shared)

    def onward(k: Index, found: Tree) -> Tree:
        return each_array(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, k * width, -1),
            found,
            on_block(k),
        )

    blocks = jnp.asarray(-(-count // width), int)
    blank = each_array(lambda x: jnp.zeros((*x.shape[:-1], lanes), x.dtype), on_block.eval_shape(blocks))
    return lax.fori_loop(jnp.zeros_like(blocks), blocks, onward, blank)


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
    if namespace(mask) is np or _block_width(context, mask) < len(mask):
        return iterate(lambda context, _, going, __: (function(context, going), ~going), context, other, mask)
    # Not a loop, since XLA would lift its body out, and run that whether or not any lane needs it.
    other = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), other)
    return lax.cond(mask.any(), lambda: _merged(mask, function(context, mask), other), lambda: other)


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
