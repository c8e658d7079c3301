"""The elasticities of R0, ranked."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxseason._execution.placement import Client, Placement, StorePath, placed
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.progress import Progress
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.pieces import pieces
from jaxseason._sweep.explanations import explanation
from jaxseason._sweep.points import Grid
from jaxseason._sweep.sweep import sweep


@plain_python
@placed
def elasticities(
    model: Model,
    params: Params | None = None,
    *,
    wrt: str | Sequence[str] = "all",
    grid: Grid | None = None,
    rtol: float = 1e-6,
    progress: Progress | None = None,
    device: str | None = None,
    precision: str = "float64",
    client: Client = None,
    store: StorePath = None,
) -> xr.Dataset:
    """The elasticity of R0 to each parameter: its change in percent for a change of 1 %.

    Args:
        model: The model.
        params: Values that override the model's own.
        wrt: The parameters, or "all".
        grid: As for `js.sweep`, for the elasticities at each of its points.
        rtol: The relative error of R0.
        progress: True for a progress bar, or a function to call with the work done and its total.
        device, precision, client, store: As for `js.sweep`. A store keeps `wrt` in the order given.

    Returns:
        What `js.sweep` gives, with `wrt` in falling order of the elasticity's mean size.

    Raises:
        ModelError: If there is no grid, and the point has no R0 or one of 0.
    """
    placement = Placement(device=device, precision=precision, client=client, store=store)
    grid, attrs = {} if grid is None else grid, dict(kind="elasticities")
    result = sweep(
        model, grid, params, gradients=wrt, rtol=rtol, progress=progress, **placement, _attrs=attrs
    )
    if "elasticity" not in result:
        raise ModelError("An elasticity needs a parameter that is a number. Name at least one in wrt.")
    if not result["status"].ndim:
        _require_positive_r0(result, model, params)
    return ranked(result)


def ranked(result: xr.Dataset) -> xr.Dataset:
    points = result["status"].dims
    size = sum(abs(piece["elasticity"]).fillna(0).sum(points).values for piece in pieces(result))
    return result.isel(wrt=np.argsort(-size, kind="stable"))


def _require_positive_r0(point: xr.Dataset, model: Model, params: Params | None) -> None:
    if status := Status(int(point["status"])):
        raise ModelError(explanation(status, model, params))
    if point["r0"] == 0:
        raise ModelError(
            "R0 is 0 here, so it has no elasticities. Choose a point at which infection spreads."
        )
