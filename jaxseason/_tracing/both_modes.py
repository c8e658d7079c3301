"""A derivative that has its own code for forward mode and for reverse mode.

A loop of unknown length needs checkpoints to be taken backward, and such a loop cannot be taken forward. JAX
offers a rule for one mode or the other, so this primitive holds the linear map together with its transpose.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxseason._model.errors import ModelError

Linear = Callable[
    [Sequence[Array], Sequence[Array]], list[Array]
]  # of a point, and linear in its second list

_linear = core.Primitive("both_modes")
_linear.multiple_results = True


def linear_map(
    push: Linear, pull: Linear, point: Sequence[Array], tangents: Sequence[Array], like: Sequence[Array]
) -> list[Array]:
    """`push(point, tangents)`, whose results are `like` these, and whose transpose is `pull`."""
    results = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    return _linear.bind(*point, *tangents, push=push, pull=pull, fixed=len(point), results=results)


def _pushed(*args: Array, push: Linear, fixed: int, **_: object) -> list[Array]:
    return push(args[:fixed], args[fixed:])


def _pulled(
    cotangents: Sequence[Array], *args: Array, pull: Linear, fixed: int, **_: object
) -> list[Array | None]:
    pulled = pull(args[:fixed], list(map(ad.instantiate_zeros, cotangents)))
    linear = map(ad.is_undefined_primal, args[fixed:])
    return [*[None] * fixed, *(x if wanted else None for x, wanted in zip(pulled, linear, strict=True))]


def _mapped(
    args: Sequence[Array],
    axes: Sequence[int | None],
    *,
    push: Linear,
    pull: Linear,
    fixed: int,
    results: tuple[jax.core.ShapedArray, ...],
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    tangents = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args[fixed:], axes[fixed:], strict=True)
    ]
    push, pull = (jax.vmap(function, (tuple(axes[:fixed]), 0)) for function in (push, pull))
    results = tuple(x.update(shape=(size, *x.shape)) for x in results)
    found = _linear.bind(*args[:fixed], *tangents, push=push, pull=pull, fixed=fixed, results=results)
    return found, [0] * len(found)


def _refuse(*_: object, **__: object) -> NoReturn:
    raise ModelError("A simulation has first derivatives only. For second ones, take differences of those.")


_linear.def_impl(_pushed)
_linear.def_abstract_eval(lambda *_, results, **__: results)
mlir.register_lowering(_linear, mlir.lower_fun(_pushed))
ad.primitive_transposes[_linear] = _pulled
ad.primitive_jvps[_linear] = _refuse
batching.primitive_batchers[_linear] = _mapped
