"""R0, the averaged R0 and the growth rate at one point."""

from typing import Any

import diffrax
import jax
import numpy as np

from jaxseason._execution.engine import Engine
from jaxseason._execution.traced import traced_value
from jaxseason._floquet.request import Quantity, Request
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import is_traced, precision_for
from jaxseason._model.status import Status
from jaxseason._sweep.cautions import (
    reachable_rtol,
    require_solver,
    warn_of_closed_population,
    warn_of_rounded_constants,
)
from jaxseason._tracing.clocks import require_no_clock
from jaxseason._tracing.system import bind

Solver = diffrax.AbstractSolver | None

_TURN_ON_FLOAT64 = 'For float64, call jax.config.update("jax_enable_x64", True) first.'
_UNSTABLE_AVERAGE = (
    "The averaged system has no R0: its infected have no way out, or grow without new infections, so the "
    "mean of V is not stable. Use js.r0, which judges the seasonal system itself."
)
_LONGEST_CYCLE = 6  # in periods, of those that are looked for


def r0(model: Model, params: Params | None = None, *, rtol: float = 1e-6, solver: Solver = None) -> Any:
    """The basic reproduction number of the seasonal model.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.
        solver: A diffrax solver, such as `diffrax.Kvaerno5()`, to integrate with under diffrax's own step
            control. That is far slower, and serves as a check. Gradients still come from the built-in method.

    Returns:
        A NumPy float64, or a JAX scalar under `jit`, `vmap`, `grad` or `jacfwd`, where a failure is NaN.

    Raises:
        ModelError: If there is no R0, or it cannot be had to `rtol`. The message says why.
    """
    return _at_point(Quantity.R0, model, params, rtol, solver)


def r0_averaged(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> Any:
    """ρ(⟨F⟩⟨V⟩⁻¹), the usual stand-in for R0, which may lie on the wrong side of 1. Used like `r0`."""
    return _at_point(Quantity.AVERAGED, model, params, rtol)


def growth_rate(
    model: Model, params: Params | None = None, *, rtol: float = 1e-6, solver: Solver = None
) -> Any:
    """The rate at which a few cases grow in the long run, per unit of time. Used like `r0`.

    The error is relative to the rate, or to a tenth over the period if that is larger.
    """
    return _at_point(Quantity.GROWTH, model, params, rtol, solver)


def on_host(
    quantity: Quantity, model: Model, params: Params | None, rtol: float, solver: Solver = None
) -> tuple[Status, float]:
    """A call from plain Python, in float64."""
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        rtol = reachable_rtol(model, rtol, _TURN_ON_FLOAT64)
        engine = Engine(system, inputs, quantity, rtol, solver=solver, question=model._question)
        warn_of_rounded_constants(model, params, system, inputs, engine.rtol)
        result = engine.run({}, 1)
        status = Status(int(result.status[0]))
        if status is Status.OK and result.closed[0]:
            warn_of_closed_population(model, engine, {}, float(result.value[0]))
    return status, np.float64(result.value[0])


def _at_point(
    quantity: Quantity, model: Model, params: Params | None, rtol: float, solver: Solver = None
) -> Any:
    require_solver(solver)
    with precision_for(params):
        system, inputs = bind(model, params)
        require_no_clock(system, inputs)
    # The model itself may hold the tracers, so only its inputs can tell.
    if is_traced(inputs):
        system, inputs = bind(model, params)
        rtol = reachable_rtol(model, rtol, _TURN_ON_FLOAT64)
        return traced_value(system, inputs, Request(quantity, rtol, solver=solver, question=model._question))
    status, value = on_host(quantity, model, params, rtol, solver)
    if status is Status.NO_WAY_OUT and quantity is Quantity.AVERAGED:
        raise ModelError(_UNSTABLE_AVERAGE)
    if status is not Status.OK:
        raise ModelError(explanation(status, model, params))
    return value


def explanation(status: Status, model: Model, params: Params | None) -> str:
    """The status's message, with what can be added for one point."""
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        if status is Status.MISSING_INPUT:
            given = inputs.params.items()
            missing = [name for name, x in given if any(np.isnan(a).any() for a in jax.tree.leaves(x))]
            return f"{status.message} See {', '.join(missing) or '`state`, `period` and `jumps`'}."
        if not (resident := model._question.resident):
            return status.message
        period, state = float(system.period(inputs)), system.state(inputs)
    if status is Status.NO_ORBIT:
        return _about_cycles(model, params, period)
    if status is Status.NO_RESIDENT and not any(np.any(state.get(name, 0)) for name in resident):
        return f"The initial state holds none of the resident strain. Start {resident[0]} above 0 in `state`."
    return status.message


def _about_cycles(model: Model, params: Params | None, period: float) -> str:
    cause = f"The resident strain settles on no orbit of the period {period:g}"
    for length in period * np.arange(2, _LONGEST_CYCLE + 1):
        with jax.enable_x64(True):
            system, inputs = bind(model.replace(period=length), params)
        if Engine(system, inputs, Quantity.GROWTH, 1e-3, question=model._question).run({}, 1).status[0] == 0:
            return (
                f"{cause}, but on a cycle of {length:g} {model.time_unit}s. Use "
                f"model.replace(period={length:.15g}), or --period {length:.15g}."
            )
    return (
        f"{cause}, nor of up to {_LONGEST_CYCLE} times that. It may be chaotic, or a population may grow "
        "without bound. If js.simulate shows that it settles in the end, take `state` from there, and give "
        "the cycle's length with model.replace(period=), or --period."
    )
