"""The value of one parameter at which R0 = 1."""

from typing import Any

import jax
import numpy as np

from jaxseason._execution.placement import placed
from jaxseason._model.arguments import checked_bounds
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.precision import is_traced, precision_for
from jaxseason._sensitivity.arguments import require_one_number
from jaxseason._sensitivity.brackets import Bracket, close_in, crossings, scan_points, touching_ends
from jaxseason._sensitivity.probe import Probe, commonest_cause, flags
from jaxseason._sensitivity.traced_threshold import SCAN, traced_threshold
from jaxseason._sweep.cautions import reachable_rtol
from jaxseason._tracing.binding import bind
from jaxseason._tracing.entries import exposing

_TRIALS = 12
_MOST_LISTED = 6


@placed
def threshold(
    model: Model,
    name: str,
    bounds: tuple[float, float],
    params: Params | None = None,
    *,
    rtol: float = 1e-6,
    device: str | None = None,
) -> Any:
    """The value of a parameter at which R0 = 1.

    Args:
        model: The model.
        name: The parameter, or one entry of an array, such as "contacts[2,3]".
        bounds: Its lowest and highest value. They must hold exactly one crossing.
        params: Values that override the model's own.
        rtol: The relative error of R0. That of the threshold is this over the parameter's elasticity.
        device: As for `js.r0`.

    Returns:
        A NumPy float64, or a JAX scalar under `jit`, `vmap`, `grad` or `jacfwd`, where a failure is NaN.

    Raises:
        ModelError: If the bounds hold no crossing or several, or if R0 jumps over 1.
    """
    model = exposing(model, name, params)
    require_one_number(model, name, params)
    if not any(isinstance(end, jax.core.Tracer) for end in jax.tree.leaves(bounds)):
        bounds = checked_bounds(name, bounds)
    values = overridden(model, params) | {name: bounds[0]}
    with precision_for(values, bounds):
        traced = is_traced(bind(model, values)[1], bounds)
    if not traced:
        return _on_host(Probe(model, values, {}, rtol, device), name, bounds)
    rtol = reachable_rtol(model, rtol, 'For float64, call jax.config.update("jax_enable_x64", True) first.')
    return traced_threshold(*bind(model, values), name, bounds, rtol)


def _on_host(probe: Probe, name: str, bounds: tuple[float, float]) -> np.float64:
    x = scan_points(np.asarray(bounds[0]), np.asarray(bounds[1]), SCAN)
    r0, status = probe({name: x})
    crossed, candidates = crossings(x, touching_ends(r0 - 1, probe.rtol))
    if not crossed.any():
        raise ModelError(_no_crossing(name, x, r0, status))
    found = Bracket(*(part[crossed] for part in candidates))
    if crossed.sum() > 1:
        raise ModelError(_several(name, found))
    found = close_in(lambda _, trials: probe({name: trials})[0] - 1, found, _TRIALS, probe.rtol)
    last = Bracket(*(part[0] for part in found))
    if not last.is_settled(probe.rtol):
        raise ModelError(_jump(probe, name, last))
    if status.any():
        warn(_unseen(name, x, status))
    return np.float64(last.root)


def _no_crossing(name: str, x: np.ndarray, r0: np.ndarray, status: np.ndarray) -> str:
    span = f"for {name} from {x[0]:g} to {x[-1]:g}"
    if status.all():
        return f"There is no R0 {span}. {commonest_cause(status)}"
    low, high = np.nanmin(r0), np.nanmax(r0)
    side, nearest = ("above", np.nanargmin(r0)) if low > 1 else ("below", np.nanargmax(r0))
    return (
        f"R0 does not cross 1 {span}: it stays {side}, between {low:.6g} and {high:.6g}, and is nearest at "
        f"{name} = {x[nearest]:.6g}. Widen the bounds, or vary another parameter."
    ) + (f" {_unseen(name, x, status)}" if status.any() else "")


def _several(name: str, found: Bracket) -> str:
    places = [f"between {low:.6g} and {high:.6g}" for low, high in zip(found.low, found.high, strict=True)]
    listed = "; ".join(places[:_MOST_LISTED]) + "; …" * (len(places) > _MOST_LISTED)
    return f"R0 passes 1 at {len(places)} values of {name}: {listed}. Narrow the bounds to one of them."


def _jump(probe: Probe, name: str, last: Bracket) -> str:
    ends = f"from {last.at_low + 1:.6g} to {last.at_high + 1:.6g}"
    _, status = probe({name: np.array([(last.low + last.high) / 2])})
    if not status.any():
        low, high = f"{last.low:.7g}", f"{last.high:.7g}"
        where = f"at {name} = {low}" if low == high else f"between {name} = {low} and {high}"
        return f"R0 jumps over 1, {ends}, {where}. No value makes it 1: that is the boundary."
    return (
        f"R0 jumps over 1, {ends}, between {name} = {last.low:.7g} and {last.high:.7g}, or passes it "
        f"where it has no value. There: {commonest_cause(status)}"
    )


def _unseen(name: str, x: np.ndarray, status: np.ndarray) -> str:
    where = x[status != 0]
    return (
        f"{len(where)} of the {len(x)} values tried have no R0 ({flags(status)}), from {name} = "
        f"{where[0]:.6g} to {where[-1]:.6g}, so a crossing there would go unseen."
    )
