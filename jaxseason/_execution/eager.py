"""A call that needs concrete numbers, for a model with delays. `vmap` can map it, but `jit` cannot."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import batching

from jaxseason._model.errors import ModelError

# As for `custom_vmap`: from the size, which arguments have a first axis of it, and those, to the results.
Widen = Callable[..., tuple[object, object]]

_eager = core.Primitive("eager")
_eager.multiple_results = True


def only_mapped(widen: Widen, *leaves: Array) -> list[Array]:
    """The leaves of what `widen` gives under `vmap`."""
    return _eager.bind(*leaves, widen=widen)


def _refuse(*_: object, widen: Widen) -> NoReturn:
    raise ModelError(
        "A model with delays cannot be solved under jit, scan or cond, since the size of its history depends "
        "on the numbers. Call it outside them, where jax.grad and jax.vmap work, or use js.sweep."
    )


def _mapped(
    leaves: Sequence[Array], axes: Sequence[int | None], *, widen: Widen
) -> tuple[list[Array], list[int]]:
    leaves = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes, strict=True)]
    mapped = [axis is not None for axis in axes]
    results = jax.tree.leaves(widen(len(leaves[mapped.index(True)]), mapped, *leaves)[0])
    return results, [0] * len(results)


_eager.def_impl(_refuse)
_eager.def_abstract_eval(_refuse)
batching.primitive_batchers[_eager] = _mapped
