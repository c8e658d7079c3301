"""Reading a model for a call, with the checks and warnings that every verb of R0 owes its user."""

import dataclasses
from collections.abc import Collection

import jax

from jaxseason._execution.call import Call
from jaxseason._floquet import Output, Request
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import is_traced, precision_for
from jaxseason._sweep.cautions import (
    reachable_rtol,
    require_averageable,
    require_solver,
    warn_of_rounded_constants,
    warn_once,
)
from jaxseason._tracing.binding import bind
from jaxseason._tracing.clocks import require_no_clock

_TURN_ON_FLOAT64 = 'For float64, call jax.config.update("jax_enable_x64", True) first.'
_BUILT_IN_ONLY = {Output.AVERAGED: "the averaged R0", Output.OUTBREAK: "the chance of an outbreak"}


def prepare(
    model: Model,
    params: Params | None,
    request: Request,
    *,
    varied: Collection[str] = (),
    precision: str | None = "float64",
) -> Call:
    """The call, with its `rtol` checked.

    Args:
        model: The model.
        params: Values that override the model's own, with a first one for each parameter that is `varied`.
        request: What is asked.
        varied: The parameters that will be swept.
        precision: None for float64 from plain Python, and the user's own precision under a transformation.
    """
    require_solver(request.solver)
    with precision_for(params) if precision is None else jax.enable_x64(precision == "float64"):
        system, inputs = bind(model, params)
        require_no_clock(system, inputs, varied)
        # The model itself may hold the tracers, so only its inputs can tell.
        traced = precision is None and is_traced(inputs)
        if not traced:
            rtol = reachable_rtol(model, request.rtol, 'For more, use precision="float64".')
            warn_of_rounded_constants(model, params, system, inputs, rtol)
    if traced:
        system, inputs = bind(model, params)
        rtol = reachable_rtol(model, request.rtol, _TURN_ON_FLOAT64)
    if Output.AVERAGED in request.outputs:
        require_averageable(system)
    if request.solver is not None and (
        others := [_BUILT_IN_ONLY[x] for x in request.outputs if x in _BUILT_IN_ONLY]
    ):
        warn_once(
            model,
            f"`solver` checks only R0 and the growth rate. The built-in method gives {' and '.join(others)}.",
        )
    return Call(model, params, system, inputs, dataclasses.replace(request, rtol=rtol))
