"""The chance that one case starts an outbreak, through the year."""

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from jaxseason._execution.devices import platform_for
from jaxseason._execution.placement import placed
from jaxseason._floquet import Output, Request, linearised
from jaxseason._model.errors import ModelError, require_known, require_no_clash
from jaxseason._model.labels import array_of
from jaxseason._model.model import Model, Params, require_model
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.compartments import about_compartments, variable
from jaxseason._results.provenance import provenance
from jaxseason._sweep.cautions import warn_of_closed_population
from jaxseason._sweep.explanations import explanation, looser_rtol
from jaxseason._sweep.first_cases import at_times, checked_times
from jaxseason._sweep.preparation import prepare
from jaxseason._tracing.system import System

_OUT_OF_NOTHING = (
    "A flow makes infected individuals out of nothing: more arrive from one infected compartment than leave "
    "it, as where hosts shed a pathogen, or where compartments have different units. Count individuals in "
    "each, and return every flow that adds to their number as a new infection. A pulse may move or remove "
    "cases, but not add to them."
)
_OUT_OF_REACH = (
    "No looser one can be met either. That happens if the chance falls below 1e-277 in some season, as where "
    "fast rates meet a long pause in transmission."
)


@plain_python
@placed
def outbreak_probability(
    model: Model,
    times: ArrayLike,
    params: Params | None = None,
    *,
    rtol: float = 1e-6,
    device: str | None = None,
) -> xr.Dataset:
    """The chance that the line of one case never dies out, by the time at which the case appears.

    The infected compartments must count individuals, or all share one unit.

    Args:
        model: The model.
        times: When the first case appears. They may lie in any period.
        params: Values that override the model's own.
        rtol: The relative error to meet. A chance under a millionth of its largest is held to the absolute
            error of that millionth, and none to less than about 1e-12.
        device: As for `js.r0`.

    Returns:
        A Dataset on `time`, with a variable for a first case in each infected compartment. The attributes
        `mean` and `max` of each are over the whole period. All are 0 if the attribute `r0` is at most 1.

    Raises:
        ModelError: If the model has no R0, or has a flow that makes individuals out of nothing.
    """
    _require_branching(model)
    moments = checked_times(times)
    call = prepare(model, params, Request((Output.R0, Output.OUTBREAK), rtol, device=device))
    system, rtol = call.system, call.request.rtol
    require_no_clash(system.infected, ["time"], "compartment")
    call, period = at_times(call, moments)
    with jax.enable_x64(True):
        r0, chances = call.run()
        if status := Status(int(r0.status[0])):
            raise ModelError(explanation(status, model, params, Request((Output.R0,), rtol)))
        if chances.status[0] == Status.NEGATIVE_TRANSFER:
            raise ModelError(_OUT_OF_NOTHING)
        if chances.status[0]:
            remedy = looser_rtol(call, _OUT_OF_REACH)
            raise ModelError(f"The chance of an outbreak could not be had to rtol. {remedy}")
        if r0.closed[0]:
            warn_of_closed_population(call, {}, float(r0.value[0]))
    parts = linearised.parted(system, system.infected, chances.value[: 2 + len(moments), :, 0].T)

    def series(name: str) -> xr.DataArray:
        mean, peak, *_ = values = np.moveaxis(np.array(parts[name]), -1, 0)
        chances = variable(system, name, ("time",), values[2:], "chance of an outbreak")
        return chances.assign_attrs(mean=_plain(mean), max=_plain(peak))

    settings = dict(
        rtol=rtol,
        period=period,
        r0=float(r0.value[0]),
        error=float(chances.error[0]),
        device=platform_for(device),
    )
    return xr.Dataset(
        {name: series(name) for name in system.infected},
        dict(time=("time", moments, dict(long_name="time of the first case", units=model.time_unit))),
        provenance("outbreak_probability", model, params, (), **settings) | about_compartments(system),
    )


def checked_first_case(model: Model, system: System, entry: str, precision: str) -> str:
    """A sweep's `outbreak`, as the system labels it."""
    _require_branching(model)
    if (name := array_of(entry)) in system.infected and name in model.dims:
        shape = system.shapes[name]
        place = np.ravel_multi_index(system.names.entry(entry, shape).position, shape)
        entry = system.names.entries(name, shape)[place]
    require_known("compartment of a first case", [entry], system.labels(system.infected))
    if precision != "float64":
        raise ModelError("The chance of an outbreak is computed in float64 only. Leave out float32.")
    return entry


def _require_branching(model: Model) -> None:
    """Refuse a model whose F and V are not the births and the moves of a branching process."""
    require_model(model)
    if model._question.types:
        raise ModelError(
            "The chance of an outbreak needs every route of infection, and by_type hides some among the "
            "other flows. Use the whole model."
        )


def _plain(values: NDArray[np.float64]) -> float | NDArray[np.float64]:
    """As an attribute, which has at most one axis."""
    return values.ravel() if values.ndim else float(values)
