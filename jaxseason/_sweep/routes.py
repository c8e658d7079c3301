"""Each route's share of R0."""

import numpy as np
import xarray as xr

from jaxseason._execution.placement import placed
from jaxseason._floquet import Output, Request
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.provenance import provenance
from jaxseason._sweep.explanations import explanation
from jaxseason._sweep.preparation import prepare
from jaxseason._sweep.rerouted import FACTORS, rerouted
from jaxseason._sweep.sweep import sweep


@plain_python
@placed
def routes(
    model: Model, params: Params | None = None, *, rtol: float = 1e-6, device: str | None = None
) -> xr.Dataset:
    """How much of R0 is owed to each route of infection, which is an entry of F.

    A route's share is the elasticity of R0 to that entry, scaled all year. The shares sum to 1.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error of R0.
        device: As for `js.r0`.

    Returns:
        A Dataset with `share` on `into`, the compartment that a new case enters, and `source`, that of the
        case that infects it. The attribute `r0` holds R0.

    Raises:
        ModelError: If the model has no R0, or one of 0.
    """
    call = prepare(model, params, Request((Output.R0,), rtol, device=device))
    point = sweep(rerouted(call), {}, gradients=[FACTORS], rtol=rtol, device=device)
    if status := Status(int(point["status"])):
        raise ModelError(explanation(status, model, params, call.request))
    if (r0 := point["r0"].item()) == 0:
        raise ModelError("R0 is 0 here, so no route has a share. Choose a point at which infection spreads.")
    if point["elasticity"].isnull().any():
        raise ModelError(
            "R0 has no derivative here. Move away from this point, or smooth the field's switches."
        )
    labels = call.system.labels(call.system.infected)
    shares = np.maximum(point["elasticity"].values, 0).reshape(len(labels), -1)
    settings = dict(rtol=point.attrs["rtol"], r0=r0, device=point.attrs["device"])
    return xr.Dataset(
        dict(share=(("into", "source"), shares, dict(long_name=f"share of {model._question.label}"))),
        dict(into=labels, source=labels),
        provenance("routes", model, params, **settings),
    )
