"""R0, the averaged R0 and the growth rate at one point."""

from typing import Any

import jax
import numpy as np

from jaxseason._analyses.cautions import reachable_rtol, warn_of_closed_population, warn_of_rounded_constants
from jaxseason._core.errors import ModelError
from jaxseason._core.model import Model, Params
from jaxseason._core.precision import is_traced, precision_for
from jaxseason._core.status import Status
from jaxseason._core.system import bind
from jaxseason._execution.engine import Engine
from jaxseason._execution.traced import traced_value
from jaxseason._kernels.quantities import Quantity

_TURN_ON_FLOAT64 = 'For float64, call jax.config.update("jax_enable_x64", True) first.'


def r0(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> Any:
    """The basic reproduction number of the seasonal model.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.

    Returns:
        A NumPy float64, or a JAX scalar under `jit`, `vmap`, `grad` or `jacfwd`, where a failure is NaN.

    Raises:
        ModelError: If there is no R0, or it cannot be had to `rtol`. The message says why.
    """
    return _at_point(Quantity.R0, model, params, rtol)


def r0_averaged(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> Any:
    """ρ(⟨F⟩⟨V⟩⁻¹), the usual stand-in for R0, which may lie on the wrong side of 1. Used like `r0`."""
    return _at_point(Quantity.AVERAGED, model, params, rtol)


def growth_rate(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> Any:
    """The rate at which a few cases grow in the long run, per unit of time. Used like `r0`.

    The error is relative to the rate, or to one over the period if that is larger.
    """
    return _at_point(Quantity.GROWTH, model, params, rtol)


def _at_point(quantity: Quantity, model: Model, params: Params | None, rtol: float) -> Any:
    with precision_for(params):
        system, inputs = bind(model, params)
        if not is_traced(inputs):
            rtol = reachable_rtol(model, rtol, _TURN_ON_FLOAT64)
            warn_of_rounded_constants(model, params, system, inputs, rtol)
            return _on_host(model, Engine(system, inputs, quantity, rtol))
    # The model itself may hold the tracers, and then the user's precision holds after all.
    system, inputs = bind(model, params)
    return traced_value(system, inputs, quantity, reachable_rtol(model, rtol, _TURN_ON_FLOAT64))


def _on_host(model: Model, engine: Engine) -> np.float64:
    result = engine.run({}, 1)
    status = Status(int(result.status[0]))
    if status is Status.MISSING_INPUT:
        params = engine.inputs.params
        missing = [name for name in params if any(np.isnan(x).any() for x in jax.tree.leaves(params[name]))]
        raise ModelError(f"{status.message} See {', '.join(missing) or '`state`, `period` and `jumps`'}.")
    if status is not Status.OK:
        raise ModelError(status.message)
    if result.closed[0]:
        warn_of_closed_population(model, engine, {}, float(result.value[0]))
    return np.float64(result.value[0])
