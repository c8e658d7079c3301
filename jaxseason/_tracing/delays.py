"""The compartments at an earlier time.

A field is first traced with the present in place of the past, which counts its lags. If it has any, it is
traced again with one more argument, a state for each lag, and one more result, the lags.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.typing import ArrayLike

from jaxseason._model.errors import ModelError
from jaxseason._model.precision import as_array
from jaxseason._tracing.user_code import Names

PAST_NOT_GIVEN = (
    "This takes only equations without delays, and `js.past` gives these one. R0, growth rates, sweeps, "
    "sensitivities and simulations take delays. For the rest, replace the delay by a chain of stages."
)
LAG_READS_STATE = (
    "A lag given to `js.past` depends on the compartments, which is not supported. Let it depend on t and "
    "the parameters alone."
)


@dataclasses.dataclass
class _PastReads:
    """One call of a field."""

    present: Mapping[str, ArrayLike]
    pasts: Sequence[Mapping[str, ArrayLike]]  # none while the lags are being counted
    lags: list[jax.Array]
    trace: object
    slots: dict[object, int] = dataclasses.field(default_factory=dict)


_READING = contextvars.ContextVar[_PastReads | None]("reading", default=None)


def past(y: Names, lag: ArrayLike) -> Names:
    """Inside a field, the compartments at t − lag, by attribute: `js.past(y, p.tau).I`.

    Args:
        y: The field's own compartments.
        lag: One number, 0 or more. It may depend on t and on the parameters, but not on the compartments.
    """
    if (now := _READING.get()) is None:
        raise ModelError("`js.past` works only inside the field of a Model, when jaxseason calls that field.")
    if not (isinstance(y, Names) and all(getattr(y, name, None) is x for name, x in now.present.items())):
        raise ModelError(
            "The first argument of `js.past` must be the field's own y, as in js.past(y, lag).I. For the "
            "past of a past, add the lags."
        )
    if core.get_opaque_trace_state() != now.trace:
        raise ModelError(
            "`js.past` was called inside a jit, vmap, cond or scan. Call it in the field itself, once for "
            "each lag, and pass on what it gives."
        )
    value = as_array("The lag of `js.past`", lag)
    if value.shape:
        raise ModelError(
            f"The lag of `js.past` must be one number, not an array of shape {value.shape}. Call it once for "
            "each lag."
        )
    # Calls with the same lag share one look into the past. The list keeps each traced lag's id in use.
    traced = isinstance(lag, jax.core.Tracer)
    slot = now.slots.setdefault((id(lag),) if traced else value.tobytes(), len(now.lags))
    if slot == len(now.lags):
        now.lags.append(lag if isinstance(lag, jax.core.Tracer) else jnp.asarray(value))
    return Names("compartment", now.pasts[slot]) if now.pasts else y


@contextlib.contextmanager
def reading(
    present: Mapping[str, ArrayLike], pasts: Sequence[Mapping[str, ArrayLike]] = ()
) -> Iterator[list[jax.Array]]:
    """Around a call of a field. Gives the list to which its lags are added."""
    lags: list[jax.Array] = []
    token = _READING.set(_PastReads(present, pasts, lags, core.get_opaque_trace_state()))
    try:
        yield lags
    finally:
        _READING.reset(token)
