"""The endemic orbit along a parameter: the bifurcation diagram."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxseason._dynamics.clock import Clock
from jaxseason._dynamics.continuation import FOLD, Point
from jaxseason._dynamics.diagram import BACKWARD, FORWARD, Diagram, is_stable
from jaxseason._dynamics.kernels.layout import unflatten
from jaxseason._dynamics.orbits import Shooter, Span
from jaxseason._dynamics.runs import flat_state
from jaxseason._model.arguments import checked_bounds
from jaxseason._model.errors import ModelError, require_known, require_no_clash, warn
from jaxseason._model.model import Model, Params
from jaxseason._model.progress import Progress, reporter
from jaxseason._model.untraceable import plain_python
from jaxseason._results.compartments import about_compartments, entry_dims, variable
from jaxseason._results.provenance import provenance
from jaxseason._sweep.points import parameter_attrs
from jaxseason._sweep.sweep import sweep
from jaxseason._tracing.binding import bind
from jaxseason._tracing.entries import exposing
from jaxseason._tracing.system import Inputs, System

_METHOD = "Newton shooting and pseudo-arclength continuation"
_SUMMARIES = dict(mean="mean", min="low", max="high")
_OWN_NAMES = ("point", "piece", "r0", "stable", "multiplier", "event")


@plain_python
def branch(
    model: Model,
    name: str,
    bounds: tuple[float, float],
    params: Params | None = None,
    *,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Follow the endemic orbit as the parameter `name` moves within `bounds`, around folds.

    It starts wherever R0 crosses 1, and from the orbits that simulations reach at the bounds.

    Args:
        model: The model.
        name: The parameter to move.
        bounds: Its lowest and highest value.
        params: Values that override the model's own.
        progress: True for a progress bar, or a function to call with the work done and its total.

    Returns:
        A Dataset on `point`, in order along each connected `piece`: the parameter, `r0`, `stable`, the
        largest modulus of a Floquet `multiplier`, each compartment at t = 0 with its `mean_`, `min_` and
        `max_` over the period, and `event`. That is "forward" or "backward" where R0 = 1, "fold", or the
        way in which stability changes: "period doubling", "torus" or "branch point". The attributes
        `bifurcation` and, if there is a fold, `fold_r0` sum it up.
    """
    model = exposing(model, name, params)
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        span, clock = _span(inputs, name, bounds), Clock(model.time_unit, None)
        _require_free_names(system, name)

        def r0_at(positions: np.ndarray) -> np.ndarray:
            others = {key: value for key, value in (params or {}).items() if key != name}
            return sweep(model, {name: xr.DataArray(span.value(positions), dims="point")}, others)[
                "r0"
            ].values

        shooter = Shooter(system, inputs, span, np.asarray(flat_state(system, None)))
        shooter.require_periodic(0.5)
        pieces = Diagram(shooter, r0_at, clock, reporter(progress)).pieces()
    points = [point for piece in pieces for point in piece]
    positions = np.array([point.orbit.position for point in points])
    coords = {
        name: ("point", span.value(positions), parameter_attrs(model, name)),
        "piece": ("point", np.repeat(np.arange(len(pieces)), [len(piece) for piece in pieces])),
    }
    result = xr.Dataset(_variables(system, points, r0_at(positions), model._question.number), coords)
    if missing := int(result["r0"].isnull().sum()):
        warn(f"R0 is not defined at {missing} points of the branch. The status of js.sweep says why.")
    attrs = provenance(
        "branch", model, params, [name], method=_METHOD, parameter=name, bounds=[span.low, span.high]
    )
    return result.assign_attrs(attrs | about_compartments(system) | _summary(result))


def _span(inputs: Inputs, name: str, bounds: Any) -> Span:
    require_known("parameter", [name], inputs.params)
    if getattr(inputs.params[name], "shape", None) != ():
        raise ModelError(
            f"A branch follows a parameter that is one number, and {name!r} is not. Scale it by one."
        )
    return Span(name, *checked_bounds(name, bounds))


def _require_free_names(system: System, name: str) -> None:
    summaries = [f"{prefix}_{compartment}" for prefix in _SUMMARIES for compartment in system.shapes]
    reserved = [*_OWN_NAMES, *summaries, *entry_dims(system)]
    require_no_clash(system.shapes, reserved, "compartment")
    require_no_clash([name], [*reserved, *system.shapes])


def _variables(system: System, points: list[Point], r0: np.ndarray, number: str) -> dict[str, Any]:
    orbits = [point.orbit for point in points]
    largest = np.array([abs(orbit.multipliers[0]) for orbit in orbits])
    variables: dict[str, Any] = dict(
        r0=("point", r0, dict(long_name=number)),
        stable=("point", np.array([is_stable(point) for point in points])),
        multiplier=("point", largest, dict(long_name="largest modulus of a Floquet multiplier")),
        event=("point", np.array([point.event for point in points])),
    )
    for name, values in unflatten(system, np.array([orbit.state for orbit in orbits])).items():
        variables[name] = variable(system, name, ("point",), values, f"{name} at t = 0")
    for prefix, part in _SUMMARIES.items():
        for name, values in unflatten(system, np.array([getattr(o.shot, part) for o in orbits])).items():
            meaning = f"{prefix} of {name} over a period"
            variables[f"{prefix}_{name}"] = variable(system, name, ("point",), values, meaning)
    return variables


def _summary(result: xr.Dataset) -> dict[str, Any]:
    events = result["event"].values
    directions = [direction for direction in (FORWARD, BACKWARD) if direction in events]
    folds = result["r0"].values[events == FOLD]
    lowest = dict(fold_r0=float(np.nanmin(folds))) if np.isfinite(folds).any() else {}
    return dict(bifurcation=" and ".join(directions) or "none", **lowest)
