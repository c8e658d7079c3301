"""What a simulation needs in order to be differentiated."""

import enum
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxseason._tracing.reverse import pulled_back, reversible
from jaxseason._tracing.switches import Switch
from jaxseason._tracing.system import Inputs, State, System

Rates = Callable[[Array, State, Inputs], tuple[State, State]]

_NEED_CARE = "sqrt", "cbrt", "pow", "log", "asin", "acos", "acosh", "while", "scan"


class Mode(enum.Enum):
    """Of differentiation."""

    FORWARD = enum.auto()
    REVERSE = enum.auto()


def reversible_rates(system: System) -> Rates:
    """Whose unused branches do not spoil a gradient, and whose loops can be taken backward."""
    if system.primitives.isdisjoint(_NEED_CARE):
        return system.rates

    def at(point: tuple) -> tuple:
        return system.rates(*point)

    plain = reversible(at)
    rates = jax.custom_vjp(system.rates)
    rates.defvjp(
        lambda *point: (system.rates(*point), point), functools.partial(pulled_back, plain, careful=True)
    )
    return rates


def turned(before: list[Array], switches: list[Switch]) -> list[Array]:
    return [(outcome != switch.outcome).any() for outcome, switch in zip(before, switches, strict=True)]


def unknown_impulse(switches: list[Switch], have_turned: list[Array]) -> Array | float:
    """0, with a derivative of NaN by whatever moves a switch that has turned.

    Where the field jumps and no step ends, the steps' own derivative lacks the effect of the jump's time.
    """
    pairs = [(x.gap, bad) for x, bad in zip(switches, have_turned, strict=True) if x.gap is not None]
    return sum((_spoilt(jnp.sum(gap), jnp.where(bad, jnp.nan, 0.0)) for gap, bad in pairs), 0.0)


@jax.custom_jvp
def _spoilt(gap: Array, slope: Array) -> Array:
    return jnp.zeros_like(slope)


@_spoilt.defjvp
def _spoilt_tangent(point: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _spoilt(*point), point[1] * tangents[0]
