"""The disease-free periodic orbit, for inspection."""

import jax
import numpy as np
import xarray as xr

from jaxseason._execution.engine import single_point
from jaxseason._floquet import inspection
from jaxseason._floquet.delayed import inspection as delayed_inspection
from jaxseason._floquet.inspection import OrbitView
from jaxseason._floquet.linearised import parted
from jaxseason._floquet.request import Quantity, Request
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import is_traced
from jaxseason._model.status import Status
from jaxseason._results.compartments import about_compartments, variable
from jaxseason._results.provenance import provenance
from jaxseason._sweep.cautions import reachable_rtol
from jaxseason._sweep.explanations import explanation
from jaxseason._tracing.binding import bind
from jaxseason._tracing.clocks import require_no_clock

_SHARES = np.arange(366) / 365  # of the period


def disease_free(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> xr.Dataset:
    """The periodic orbit that the model settles on without disease, about which R0 is defined.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.

    Returns:
        A Dataset on 366 values of `time` from 0 to the period, with a variable for each compartment.
        The infected ones are 0.

    Raises:
        ModelError: If there is no such orbit. The message says why.
    """
    found = look(model, params, rtol)
    if isinstance(found, Status):
        raise ModelError(explanation(found, model, params))
    return as_dataset(model, params, rtol, found)


def look(model: Model, params: Params | None, rtol: float) -> OrbitView | Status:
    if is_traced(params):
        raise ModelError("The disease-free orbit cannot be inspected under jit or grad. Use plain Python.")
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        require_no_clock(system, inputs)
        request = Request(Quantity.R0, reachable_rtol(model, rtol, ""))
        sampled = (delayed_inspection if system.delays else inspection).sampled_orbit
        return sampled(single_point(system, inputs), _SHARES.tolist(), request)


def as_dataset(model: Model, params: Params | None, rtol: float, found: OrbitView) -> xr.Dataset:
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        times = _SHARES * float(system.period(inputs))
    require_no_clash(system.shapes, ["time"], "compartment")
    orbit = parted(system, system.uninfected, found.samples[..., 0].T)

    def series(name: str) -> tuple:
        values = np.array(orbit.get(name, np.zeros((*system.shapes[name], len(times)))))
        return variable(system, name, ("time",), np.moveaxis(values, -1, 0))

    attrs = provenance("trajectory", model, params, method="disease-free orbit", rtol=rtol)
    return xr.Dataset(
        {name: series(name) for name in system.shapes}, dict(time=times), attrs | about_compartments(system)
    )
