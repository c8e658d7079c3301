"""The checks and warnings that all the verbs of R0 share."""

import numbers
import weakref
from collections.abc import Mapping
from typing import Any

import diffrax
import jax
import numpy as np

from jaxseason._execution.call import Call
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.precision import working_dtype
from jaxseason._tracing.system import Inputs, System

TIGHTEST_RTOL = {np.dtype("float64"): 1e-12, np.dtype("float32"): 1e-4}
_FLOAT32_ROUNDING = 5e-7  # what a few constants rounded to float32 do to R0

_WARNED: weakref.WeakKeyDictionary[Model, set[str]] = weakref.WeakKeyDictionary()


def warn_once(model: Model, message: str) -> None:
    if message not in _WARNED.setdefault(model, set()):
        _WARNED[model].add(message)
        warn(message)


def reachable_rtol(model: Model, rtol: Any, remedy: str) -> float:
    """`rtol`, checked, and loosened with a warning if the precision is float32."""
    if not (isinstance(rtol, numbers.Real) and TIGHTEST_RTOL[np.dtype("float64")] <= float(rtol) <= 0.1):
        raise ModelError(f"rtol must be a number between 1e-12 and 0.1, not {rtol!r}.")
    tightest = TIGHTEST_RTOL[working_dtype()]
    if float(rtol) < tightest:
        warn_once(model, f"float32 cannot reach rtol={rtol:g}, so {tightest:g} is used. {remedy}")
    return max(float(rtol), tightest)


def require_solver(solver: object) -> None:
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise ModelError(f"solver must be a diffrax solver, such as diffrax.Kvaerno5(), not {solver!r}.")
    if solver is not None and solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise ModelError(
            f"{type(solver).__name__} is for equations that are split into several terms. Choose a solver "
            "for plain ones, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )


def require_averageable(system: System) -> None:
    if system.pulses_change(system.infected):
        raise ModelError(
            "A pulse changes an infected compartment, and has no rate that could be averaged into V. So "
            "there is no averaged R0. The true R0 takes such pulses."
        )


def warn_of_rounded_constants(
    model: Model, params: Params | None, system: System, inputs: Inputs, rtol: float
) -> None:
    if rtol >= _FLOAT32_ROUNDING:
        return
    given = overridden(model, params), model.state, model.period, model.jumps, [x.time for x in model.pulses]
    arrays = [x for x in jax.tree.leaves((given, inputs.captured, system.constants())) if _is_float32(x)]
    # A number with few binary digits, such as 365 or 0.25, has lost nothing.
    if any((np.asarray(x) * 1024 % 1).any() for x in arrays):
        warn_once(
            model,
            f"The model holds a constant that is already rounded to float32, which defeats rtol={rtol:g}. "
            "Make constants with numpy, not jax.numpy, or turn on jax_enable_x64 first.",
        )


def _is_float32(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.float32 and not isinstance(value, jax.core.Tracer)


def warn_of_closed_population(call: Call, point: Mapping[str, Any], value: float) -> None:
    """At a point whose orbit depends on the start: does it matter that the infected were left out of it?"""
    inputs = call.inputs._replace(params={**call.inputs.params, **jax.tree.map(lambda x: x[..., 0], point)})
    state = {name: np.asarray(y) for name, y in call.system.state(inputs).items()}
    if not any(state[name].any() for name in call.system.infected):
        return
    other = call.asking(outputs=call.request.outputs[:1], cured=True, wrt=()).run(point)[0].value[0]
    if abs(other - value) > 3 * call.request.rtol * abs(value):
        used = ", ".join(f"{name} = {state[name].sum():g}" for name in call.system.uninfected)
        total = sum(state[name].sum() for name in call.system.uninfected)
        warn_once(
            call.model,
            f"The population is closed, and the result depends on its size. The disease-free population used "
            f"is the initial state without its infected: {used} ({total:g} in all). To count them, move them "
            "to the susceptible in `state`.",
        )
