"""The time at which an intervention lowers R0 most."""

import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxseason._execution.devices import platform_for
from jaxseason._execution.placement import placed
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import Model, Params
from jaxseason._model.untraceable import plain_python
from jaxseason._results.provenance import STATUS_ATTRS, provenance
from jaxseason._sensitivity.altered import altered, period_in, period_of, require_changeable
from jaxseason._sensitivity.arguments import require_one_number
from jaxseason._sensitivity.probe import Probe, commonest_cause, flags
from jaxseason._tracing.entries import exposing

_STARTS = 365
_ZOOM = np.linspace(-1, 1, 65)  # in steps of the scan
# The derived model's parameters. No attribute has such a name, so none of the user's is likely to.
_START, _LENGTH, _FACTOR, _VALUE = (
    f"{part} of the window" for part in ("start", "length", "factor", "value")
)

Curve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@plain_python
@placed
def best_start(
    model: Model,
    name: str,
    params: Params | None = None,
    *,
    length: float | None = None,
    factor: float | None = None,
    value: float | None = None,
    rtol: float = 1e-6,
    device: str | None = None,
) -> xr.Dataset:
    """When to begin an intervention that returns every period, so that R0 is lowest.

    Args:
        model: The model.
        name: The parameter that the intervention changes. If the model has an intervention of its own,
            name the parameter that holds its start, and leave out the next three.
        params: Values that override the model's own.
        length: How long the intervention lasts. It may run over the end of the period.
        factor: What the parameter is multiplied by meanwhile.
        value: What it is set to meanwhile, in place of a factor.
        rtol: The relative error of R0.
        device: As for `js.sweep`.

    Returns:
        A Dataset of `r0` and `status` for 365 values of `start`. Its attributes are `best_start`, `best_r0`
        and, where a `length` is given, `r0_without`.
    """
    model = exposing(model, name, params)
    given = {k: x for k, x in dict(length=length, factor=factor, value=value).items() if x is not None}
    curve, without = (
        _window(model, name, params, given, rtol, device)
        if given
        else _own(model, name, params, rtol, device)
    )
    period = period_of(model, params)
    starts = np.arange(_STARTS) * period / _STARTS
    r0, status = curve(starts)
    _judge(r0, status, rtol)
    found = _lowest(curve, starts[np.nanargmin(r0)], period) | without
    settings = dict(parameter=name, rtol=rtol, period=period, device=platform_for(device)) | given | found
    return xr.Dataset(
        dict(r0=("start", r0), status=("start", status, STATUS_ATTRS)),
        dict(start=("start", starts, dict(long_name="start", units=model.time_unit))),
        provenance("best_start", model, params, [] if given else [name], **settings),
    )


def _own(
    model: Model, name: str, params: Params | None, rtol: float, device: str | None
) -> tuple[Curve, dict[str, float]]:
    require_one_number(model, name, params)
    probe = Probe(model, params, {name: 0.0}, rtol, device)
    r0, _ = probe({name: np.array([[0, 0.382], [1, 1.382]]) * period_of(model, params)})
    if not np.allclose(r0[0], r0[1], rtol=4 * probe.rtol, atol=0, equal_nan=True):
        raise ModelError(
            f"{name!r} is not the start of an intervention: R0 changes when it moves by a whole period. "
            "To change it for a while, give a length, and a factor or a value."
        )
    return lambda starts: probe({name: starts}), {}


def _window(
    model: Model, name: str, params: Params | None, given: dict[str, Any], rtol: float, device: str | None
) -> tuple[Curve, dict[str, float]]:
    require_changeable(model, name, params)
    _check_window(given, period_of(model, params))
    probe = Probe(_with_window(model, name, given), params, {}, rtol, device)
    without, _ = probe({_START: np.zeros(1), _LENGTH: 0.0})
    return lambda starts: probe({_START: starts, _LENGTH: given["length"]}), dict(r0_without=without.item())


def _check_window(given: dict[str, Any], period: float) -> None:
    if set(given) not in ({"length", "factor"}, {"length", "value"}):
        raise ModelError("Give the intervention a length, and either a factor or a value.")
    for key, number in given.items():
        if not (isinstance(number, numbers.Real) and np.isfinite(float(number))):
            raise ModelError(f"The {key} must be a finite number, not {number!r}.")
    if not 0 < given["length"] < period:
        raise ModelError(
            f"The length must lie between 0 and the period, {period:g}, not {given['length']:g}."
        )


def _with_window(model: Model, name: str, given: dict[str, Any]) -> Model:
    def change(t: Any, p: Any, usual: Any) -> Any:
        during = (t - p[_START]) % period_in(model, p) < p[_LENGTH]
        return jnp.where(during, usual * p[_FACTOR] + p[_VALUE], usual)

    added = {
        _START: 0.0,
        _LENGTH: given["length"],
        _FACTOR: given.get("factor", 0.0),
        _VALUE: given.get("value", 0.0),
    }
    return altered(model, {name: change}, added, lambda p: (p[_START], p[_START] + p[_LENGTH]))


def _judge(r0: np.ndarray, status: np.ndarray, rtol: float) -> None:
    if status.all():
        raise ModelError(f"No start gives an R0. {commonest_cause(status)}")
    if status.any():
        warn(f"Some starts give no R0 ({flags(status)}, of {status.size}). The best is that of the others.")
    if np.nanmax(r0) - np.nanmin(r0) <= 4 * rtol * np.nanmax(r0):
        warn(f"Every start gives the same R0, {np.nanmin(r0):.6g}, so the best one means nothing.")


def _lowest(curve: Curve, near: float, period: float) -> dict[str, float]:
    starts = (near + _ZOOM * period / _STARTS) % period
    r0, _ = curve(starts)
    return dict(best_start=starts[np.nanargmin(r0)].item(), best_r0=np.nanmin(r0).item())
