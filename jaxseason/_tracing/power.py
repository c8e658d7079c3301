"""Powers with a derivative by the exponent where the base is negative, as in `sin(x) ** n` for an even n."""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

_power = core.Primitive("power")


def power(base: Array, exponent: Array) -> Array:
    """Between whole exponents, the power is continued with the sign that it has at this one."""
    return _power.bind(*jnp.broadcast_arrays(base, exponent))


def _by_base(tangent: Array, _: Array, base: Array, exponent: Array) -> Array:
    return tangent * (exponent * power(base, jnp.where(exponent == 0, 1.0, exponent - 1)))


def _by_exponent(tangent: Array, value: Array, base: Array, _: Array) -> Array:
    return tangent * (value * jnp.log(jnp.where(base == 0, 1.0, abs(base))))


def _on_lanes(operands: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    return power(
        *(x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(operands, axes, strict=True))
    ), 0


_power.def_impl(lax.pow)
_power.def_abstract_eval(lambda base, exponent: base.update(weak_type=base.weak_type and exponent.weak_type))
ad.defjvp2(_power, _by_base, _by_exponent)
batching.primitive_batchers[_power] = _on_lanes
mlir.register_lowering(_power, mlir.lower_fun(lax.pow, multiple_results=False))
