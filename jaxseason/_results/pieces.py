"""Reading a result a piece at a time, because a store need not fit in memory."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

_POINTS_AT_ONCE = 2**21


def pieces(result: "xr.Dataset") -> Iterator["xr.Dataset"]:
    """Each point of the result's `status` lies in one of them."""
    status = result["status"]
    if status.size <= _POINTS_AT_ONCE:
        yield result
        return
    dim = next(dim for dim in status.dims if status.sizes[dim] > 1)
    step = max(1, _POINTS_AT_ONCE * status.sizes[dim] // status.size)
    for start in range(0, status.sizes[dim], step):
        yield from pieces(result.isel({dim: slice(start, start + step)}))
