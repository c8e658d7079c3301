"""The disease-free periodic orbit, for inspection."""

import jax
import numpy as np
import xarray as xr

from jaxseason._execution.call import Call
from jaxseason._execution.devices import platform_for
from jaxseason._execution.placement import placed
from jaxseason._floquet import Output, Request, Result, linearised
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import Model, Params
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.compartments import about_compartments, variable
from jaxseason._results.provenance import provenance
from jaxseason._sweep.explanations import explanation
from jaxseason._sweep.preparation import prepare

_SHARES = np.arange(366) / 365  # of the period


@plain_python
@placed
def disease_free(
    model: Model, params: Params | None = None, *, rtol: float = 1e-6, device: str | None = None
) -> xr.Dataset:
    """The periodic orbit that the model settles on without disease, about which R0 is defined.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.
        device: As for `js.r0`.

    Returns:
        A Dataset on 366 values of `time` from 0 to the period, with a variable for each compartment.
        The infected ones are 0.

    Raises:
        ModelError: If there is no such orbit. The message says why.
    """
    call = inspection(model, params, rtol, Output.ORBIT).asking(device=device)
    [orbit] = call.run()
    if status := Status(int(orbit.status[0])):
        raise ModelError(explanation(status, model, params, call.request))
    return as_dataset(call, orbit)


def inspection(model: Model, params: Params | None, rtol: float, *outputs: Output) -> Call:
    return prepare(model, params, Request(outputs, rtol, times=tuple(_SHARES)))


def as_dataset(call: Call, found: Result) -> xr.Dataset:
    system = call.system
    with jax.enable_x64(True):
        times = _SHARES * float(system.period(call.inputs))
    require_no_clash(system.shapes, ["time"], "compartment")
    orbit = linearised.parted(system, system.uninfected, found.value[..., 0].T)

    def series(name: str) -> xr.DataArray:
        values = np.array(orbit.get(name, np.zeros((*system.shapes[name], len(times)))))
        return variable(system, name, ("time",), np.moveaxis(values, -1, 0))

    settings = dict(
        method="disease-free orbit", rtol=call.request.rtol, device=platform_for(call.request.device)
    )
    attrs = provenance("trajectory", call.model, call.params, (), **settings)
    return xr.Dataset(
        {name: series(name) for name in system.shapes}, dict(time=times), attrs | about_compartments(system)
    )
