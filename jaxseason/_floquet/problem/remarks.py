"""What may call for a warning about a point that has a value, and why it may have no gradient."""

import enum
from collections.abc import Sequence

import numpy as np


class Remark(enum.IntFlag):
    """What may call for a warning about a point."""

    OPEN_ENDED = 1  # the field may change in a later period
    JUMPING = 2  # the orbit crosses a level at which the field may jump
    STRAINS_APART = 4  # the irreducible blocks were integrated each by itself
    UNSETTLED = 8  # the gradient still changed on the last mesh that was tried
    EXTINCT = 16  # this bit and the higher ones stand for the entries of the uninfected, in turn


NO_GRADIENT = int(Remark.JUMPING | Remark.UNSETTLED)


def extinction_bits(entries: int) -> list[int]:
    return [int(Remark.EXTINCT) << (k % 25) for k in range(entries)]


_AT_A_JUMP = (
    "the field jumps where a compartment crosses a level. Make it continuous there, as with jnp.minimum or "
    "jnp.maximum in place of jnp.where"
)
_APART = (
    "the strains swing so far apart that each is integrated by itself, and the parameter would make them "
    "feed each other. Move it away from that value, or take differences of R0"
)
_UNSETTLED = (
    "a narrow feature of the field keeps it from settling as the mesh is refined. Take differences of R0"
)
_AT_ZERO = "R0 is 0, and has no derivative by what would close a cycle of infection. Move away from 0"
_INFINITE = (
    "there is no finite derivative, as at the root, the power or the logarithm of a 0, or where births just "
    "balance deaths. Move the parameter away from that value, or use one parameter for both births and "
    "deaths (with delayed uninfected, a closed population has no derivative at all)"
)


def lost_gradients(
    names: Sequence[str], gradient: np.ndarray, value: np.ndarray, remarks: np.ndarray
) -> list[str]:
    """A message for each cause. `gradient` has a row for each name, and a column for each point."""
    causes = {
        _AT_A_JUMP: remarks & Remark.JUMPING.value > 0,
        _APART: remarks & Remark.STRAINS_APART.value > 0,
        _UNSETTLED: remarks & Remark.UNSETTLED.value > 0,
        _AT_ZERO: value == 0,
        _INFINITE: np.ones(len(value), bool),
    }
    lost, messages = np.isnan(gradient) & np.isfinite(value), []
    for cause, mask in causes.items():
        if named := dict.fromkeys(names[k] for k in np.flatnonzero((lost & mask).any(1)).tolist()):
            where = " at some points" * (len(value) > 1)
            messages.append(f"The gradient by {', '.join(named)} is NaN{where}: {cause}.")
        lost &= ~mask
    return messages
