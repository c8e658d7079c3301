"""A change of the state at one instant of each period."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from jaxseason._model.errors import ModelError

if TYPE_CHECKING:  # the command line's help imports this, and must not wait for JAX
    from jax.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class Pulse:
    """A campaign, a cull or a burst of births, which comes back every period.

    Args:
        time: When: a number, the name of the parameter that holds it, or a function of `p` that returns it.
            Times that differ by whole periods are the same.
        change: `change(y, p)` returns a dict of the compartments that change, with their new values.
    """

    time: "ArrayLike | str | Callable[..., ArrayLike]"
    change: Callable[..., Mapping[str, "ArrayLike"]]

    def __post_init__(self) -> None:
        if not callable(self.change):
            raise ModelError(
                "A pulse's second argument must be a function, change(y, p), that returns the new values: "
                "js.Pulse(100, lambda y, p: dict(S=0.5 * y.S))."
            )
        number = isinstance(self.time, numbers.Real) or getattr(self.time, "shape", None) == ()
        if not (number or isinstance(self.time, str) or callable(self.time)):
            raise ModelError(
                f"A pulse's time must be one number or the name of a parameter, not {self.time!r}. "
                "For several times, give a pulse for each."
            )


def as_pulses(given: Pulse | Sequence[Pulse]) -> tuple[Pulse, ...]:
    pulses = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(pulse, Pulse) for pulse in pulses):
        raise ModelError("pulses must be a list of js.Pulse(time, change).")
    return pulses
