"""The endemic periodic orbit."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxseason._dynamics import seeds
from jaxseason._dynamics.clock import Clock
from jaxseason._dynamics.kernels.layout import unflatten
from jaxseason._dynamics.orbits import EndemicOrbit, Shooter, Span
from jaxseason._dynamics.runs import flat_state
from jaxseason._dynamics.simulate import simulate
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import Model, Params
from jaxseason._model.untraceable import plain_python
from jaxseason._tracing.binding import bind

_INTERVALS = 365
_RTOL = 1e-10


@plain_python
def endemic_orbit(
    model: Model, params: Params | None = None, *, state: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """An orbit with infection that repeats with the model's period, by Newton shooting.

    Args:
        model: The model.
        params: Values that override the model's own.
        state: A guess at t = 0, such as a point of `js.branch`, which may be near an unstable orbit.
            Without it, or if Newton's method fails from it, a simulation supplies the guess.

    Returns:
        A Dataset like that of `js.simulate` over one period, with the complex Floquet `multipliers`,
        largest first, and `stable`. The multiplier 1 of a conserved total is left out.
    """
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        require_no_clash(system.shapes, ["multipliers", "mode", "stable"], "compartment")
        shooter = Shooter(system, inputs, Span(), np.asarray(flat_state(system, state)))
        shooter.require_periodic(0.0)
        orbit = _find(shooter, Clock(model.time_unit, None), has_guess=state is not None)
        times = np.linspace(0.0, float(system.period(inputs)), _INTERVALS + 1)
    result = simulate(model, times, params, state=unflatten(system, orbit.state), rtol=_RTOL)
    result["multipliers"] = "mode", orbit.multipliers, dict(long_name="Floquet multipliers")
    result["stable"] = (), bool(np.abs(orbit.multipliers[0]) < 1)
    return result.assign_attrs(method="Newton shooting")


def _find(shooter: Shooter, clock: Clock, has_guess: bool) -> EndemicOrbit:
    guessed = seeds.endemic_near(shooter, shooter.initial_state(0.0)[0], 0.0) if has_guess else None
    if orbit := guessed or seeds.attracting_orbit(shooter, 0.0):
        return orbit
    raise ModelError(
        "No endemic orbit was found from this state. "
        + (
            shooter.explain(0.0, clock)
            or "Below R0 = 1 there may be none, or one that only a large outbreak reaches: give state= "
            "near it, or use js.branch. Nor is there one if susceptibles are never renewed, or a compartment "
            "only counts."
        )
    )
