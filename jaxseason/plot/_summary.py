"""The summary of a result's draws."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._climate.grids import axis_dimension
from jaxseason._model.errors import ModelError
from jaxseason.plot._map import r0_map
from jaxseason.plot._panels import require_kind
from jaxseason.plot._sweep import sweep


def summary(
    result: xr.Dataset,
    *,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
    variable: str | None = None,
    mask_sea: bool = False,
) -> Axes | np.ndarray:
    """Draw a summary: a median in its band along one axis, or the chance that R0 exceeds 1 over two or a map.

    Args:
        result: What `js.summarise` returned.
        ax: The axes to draw on; for panels, one for each.
        variable: What to draw in place of that, such as "median" or "high".
        mask_sea: As for `js.plot.r0_map`.
    """
    require_kind(result, "summary", "js.summarise")
    if axis_dimension(result, "latitude") and axis_dimension(result, "longitude"):
        return r0_map(result, ax=ax, variable=variable or "r0", mask_sea=mask_sea)
    if mask_sea:
        raise ModelError("Only a map has a sea to mask. Leave out mask_sea (--mask-sea).")
    return sweep(result, ax=ax, variable=variable)
