"""A `while_loop` with a discrete adjoint: it stores its states, and pulls cotangents back step by step."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

Carry = TypeVar("Carry")
Function = Callable[[Array], Array]
Moving = tuple[Array, Function]  # the start, and the step with the arrays that it closes over
Cotangents = tuple[Array, Array]  # of the state, and of those arrays


class Record(NamedTuple):
    steps: Array
    states: Array  # before each of the last steps. Step k has row k % room


def reversible_loop(
    goes_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry, room: int
) -> Carry:
    """Only the last `room` states are stored. Earlier ones are recomputed from the start when needed."""
    start, unravel = ravel_pytree(carry)
    on_flat = eqx.filter_closure_convert(lambda x: ravel_pytree(step(unravel(x)))[0], start)
    going = eqx.filter_closure_convert(lambda x: goes_on(unravel(x)), start)
    return unravel(_end((start, on_flat), going, room))


def _apart(always: Array, function: Callable[[Carry], Carry], x: Carry) -> Carry:
    """`function(x)`, in a branch of its own.

    On a CPU, XLA shares out among threads the operations that stand beside a large array, such as the record.
    For those of one step, that takes twice as long as doing them in turn.
    """
    return lax.cond(always, function, lambda x: x, x)


def _recorded(
    moving: Moving, goes_on: Function, room: int, most: Array | float = jnp.inf
) -> tuple[Array, Record]:
    """Under `vmap` all points take the same turns, so that they fill the same rows of the record."""
    start, step = moving

    def turn(x: Array) -> tuple[Array, Array]:
        x = jnp.where(goes_on(x), step(x), x)
        return x, eqxi.unvmap_any(goes_on(x))

    def onward(now: tuple[Array, Array, Record]) -> tuple[Array, Array, Record]:
        x, going, (count, states) = now
        record = Record(count + 1, lax.dynamic_update_index_in_dim(states, x, count % room, 0))
        return *_apart(going, lambda now: turn(now[0]), (x, going)), record

    empty = Record(jnp.zeros((), int), jnp.zeros((room, start.size), start.dtype))
    first = start, eqxi.unvmap_any(goes_on(start)), empty
    end, _, record = lax.while_loop(lambda now: now[1] & (now[2].steps < most), onward, first)
    return end, record


@eqx.filter_custom_vjp
def _end(moving: Moving, goes_on: Function, room: int) -> Array:
    return _recorded(moving, goes_on, room)[0]


@_end.def_fwd
def _forward(perturbed: Moving, moving: Moving, goes_on: Function, room: int) -> tuple[Array, Record]:
    return _recorded(moving, goes_on, room)


@_end.def_bwd
def _backward(
    record: Record, of_end: Array | None, perturbed: Moving, moving: Moving, goes_on: Function, room: int
) -> Moving:
    start, step = moving
    varied, held = eqx.partition(step, perturbed[1])
    numbers, as_varied = ravel_pytree(varied)

    def undone(x: Array, of_x: Array, of_numbers: Array) -> Cotangents:
        before, more = jax.vjp(lambda x, p: eqx.combine(as_varied(p), held)(x), x, numbers)[1](of_x)
        return jnp.where(goes_on(x), before, of_x), of_numbers + jnp.where(goes_on(x), more, 0)

    def part(now: tuple[Record, Cotangents]) -> tuple[Record, Cotangents]:
        (steps, states), cotangents = now

        def back(k: Array, cotangents: Cotangents) -> Cotangents:
            x = lax.dynamic_index_in_dim(states, (steps - 1 - k) % room, keepdims=False)
            return _apart(k < steps, lambda later: undone(x, *later), cotangents)

        cotangents = lax.fori_loop(0, jnp.minimum(steps, room), back, cotangents)
        return _recorded(moving, goes_on, room, steps - room)[1], cotangents

    last = jnp.zeros_like(start) if of_end is None else of_end, jnp.zeros_like(numbers)
    of_start, of_numbers = lax.while_loop(lambda now: now[0].steps > 0, part, (record, last))[1]
    return of_start, as_varied(of_numbers)
