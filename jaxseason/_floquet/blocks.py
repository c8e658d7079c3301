"""A pass over many points, one block of lanes after another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxseason._floquet.batch import Layout
from jaxseason._floquet.passes import Options, Result, first_pass, second_pass
from jaxseason._model.status import Status

# With fewer, XLA compiles whole loops as one function, which can take it minutes.
FEWEST_LANES = 8

Leaves = tuple[Array, ...]
Pass = Callable[[Layout, Leaves, Array, Options], Result]


def in_blocks(
    kernel: Pass,
    layout: Layout,
    width: int,
    leaves: Leaves,
    count: Array,
    options: Options,
) -> Result:
    """The first `count` points of the swept leaves, whose length is a multiple of `width`."""
    room = max((x.shape[-1] for x, swept in zip(leaves, layout.swept, strict=True) if swept), default=width)
    if room == width:
        return kernel(layout, leaves, jnp.arange(width) < count, options)

    def run_block(k: Array, results: Result) -> Result:
        block = _of_swept(layout, leaves, lambda x: lax.dynamic_slice_in_dim(x, k * width, width, -1))
        found = kernel(layout, block, k * width + jnp.arange(width) < count, options)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, k * width, -1), results, found
        )

    return lax.fori_loop(0, -(-count // width), run_block, _blank(layout, leaves, room))


def both_passes(
    layout: Layout, widths: tuple[int, int], count: int, leaves: Leaves, options: Options
) -> Result:
    """The whole job in one traceable function. The second pass runs only on the points that need it."""

    def run(kernel: Pass, width: int, order: Array, wanted: Array) -> Result:
        width = min(width, max(count, FEWEST_LANES))
        padded = jnp.pad(order, (0, -count % width), mode="edge")
        found = in_blocks(
            kernel,
            layout,
            width,
            _of_swept(layout, leaves, lambda x: x[..., padded]),
            wanted,
            options,
        )
        return jax.tree.map(lambda x: x[..., :count], found)

    first = run(first_pass, widths[0], jnp.arange(count), jnp.array(count))
    hard = first.status == Status.NOT_DONE

    def finish() -> Result:
        order = jnp.argsort(~hard, stable=True)
        second = run(second_pass, widths[1], order, hard.sum())
        return jax.tree.map(lambda a, b: jnp.where(hard, b[..., jnp.argsort(order)], a), first, second)

    return lax.cond(hard.any(), finish, lambda: first)


def _of_swept(layout: Layout, leaves: Leaves, function: Callable[[Array], Array]) -> Leaves:
    return tuple(function(x) if swept else x for x, swept in zip(leaves, layout.swept, strict=True))


def _blank(layout: Layout, leaves: Leaves, room: int) -> Result:
    zeros = jnp.zeros(room)
    gradient = tuple(jnp.zeros((*shape, room)) for shape in layout.gradient_shapes(leaves))
    return Result(zeros, zeros, zeros.astype(jnp.int8), zeros, zeros > 0, gradient)
