"""R0, the averaged R0 and the growth rate at one point."""

from typing import Any

import diffrax
import numpy as np

from jaxseason._execution.call import Call
from jaxseason._execution.placement import placed
from jaxseason._execution.traced import traced_value
from jaxseason._floquet import Output, Request, Results
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import is_traced
from jaxseason._model.status import Status
from jaxseason._sweep.explanations import explanation
from jaxseason._sweep.preparation import prepare
from jaxseason._sweep.remarks import Remarker

Solver = diffrax.AbstractSolver | None


@placed
def r0(
    model: Model,
    params: Params | None = None,
    *,
    rtol: float = 1e-6,
    solver: Solver = None,
    device: str | None = None,
) -> Any:
    """The basic reproduction number of the seasonal model.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.
        solver: A diffrax solver, such as `diffrax.Kvaerno5()`, to integrate with under diffrax's own step
            control. That is far slower, and serves as a check. Gradients still come from the built-in method.
        device: "cpu" or "gpu". The default is JAX's, which `jax.default_device` sets. Under `jit`, no
            other can be chosen.

    Returns:
        A NumPy float64, or a JAX scalar under `jit`, `vmap`, `grad` or `jacfwd`, where a failure is NaN.

    Raises:
        ModelError: If there is no R0, or it cannot be had to `rtol`. The message says why.
    """
    return _at_point(Output.R0, model, params, rtol, device, solver)


@placed
def r0_averaged(
    model: Model, params: Params | None = None, *, rtol: float = 1e-6, device: str | None = None
) -> Any:
    """ρ(⟨F⟩⟨V⟩⁻¹), the usual stand-in for R0, which may lie on the wrong side of 1. Used like `r0`.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.
        device: As for `js.r0`.
    """
    return _at_point(Output.AVERAGED, model, params, rtol, device)


@placed
def growth_rate(
    model: Model,
    params: Params | None = None,
    *,
    rtol: float = 1e-6,
    solver: Solver = None,
    device: str | None = None,
) -> Any:
    """The rate at which a few cases grow in the long run, per unit of time. Used like `r0`.

    The error is relative to the rate, or to a tenth over the period if that is larger.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.
        solver: A diffrax solver to integrate with, as for `js.r0`.
        device: As for `js.r0`.
    """
    return _at_point(Output.GROWTH, model, params, rtol, device, solver)


def at_one_point(call: Call) -> Results:
    """From plain Python, with the warnings that its first output calls for."""
    results = call.run()
    value, closed, remarks = map(np.asarray, (results[0].value, results[0].closed, results[0].remarks))
    Remarker(call).read(value, closed, remarks, lambda _: {})
    return results


def _at_point(
    output: Output,
    model: Model,
    params: Params | None,
    rtol: float,
    device: str | None,
    solver: Solver = None,
) -> Any:
    call = prepare(model, params, Request((output,), rtol, solver=solver, device=device), precision=None)
    if is_traced(call.inputs):
        return traced_value(call.system, call.inputs, call.request)
    [result] = at_one_point(call)
    status = Status(int(result.status[0]))
    if status is Status.NO_WAY_OUT and output is Output.AVERAGED:
        status = Status.NO_AVERAGED_R0
    if status is not Status.OK:
        raise ModelError(explanation(status, model, params, call.request))
    return np.float64(result.value[0])
