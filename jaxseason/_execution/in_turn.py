"""Several blocks in one call of a kernel. A call costs time in Python, where threads take turns."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseason._floquet import in_blocks

Flat = Callable[..., list[Array]]
Forms = tuple[tuple[tuple[int, ...], np.dtype], ...]


def in_turn(kernel: Flat, forms: Forms, shared: int, width: int, blocks: int) -> tuple[Flat, Forms]:
    """The kernel with room for so many blocks, and its forms. Its last argument is the lanes that count.

    The first `shared` arguments have no lanes.
    """
    room = blocks * width

    def several(*arrays: Array) -> list[Array]:
        *with_lanes, count = arrays[shared:]
        return in_blocks(
            lambda block: kernel(*arrays[:shared], *block), with_lanes, room, width, jnp.minimum(count, room)
        )

    several.__name__ = kernel.__name__
    wide = [((*shape[:-1], room), dtype) for shape, dtype in forms[shared:]]
    return several, (*forms[:shared], *wide, ((), np.dtype(np.int32)))
