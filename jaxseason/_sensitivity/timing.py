"""When in the period a parameter matters."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxseason._execution.placement import placed
from jaxseason._model.arguments import require_count
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import Model, Params, overridden, require_model
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.arrays import about_arrays
from jaxseason._results.provenance import provenance
from jaxseason._sensitivity.altered import altered, period_in, period_of, require_changeable
from jaxseason._sweep.sweep import sweep
from jaxseason._tracing.entries import exposing

_MOST_BINS = 730


@plain_python
@placed
def timing(
    model: Model,
    wrt: str | Sequence[str],
    params: Params | None = None,
    *,
    bins: int = 52,
    rtol: float = 1e-6,
    device: str | None = None,
) -> xr.Dataset:
    """The sensitivity of R0 to a change of a parameter at one time of the period alone.

    One adjoint pass gives all the curves. They include the effect through the disease-free orbit.

    Args:
        model: The model.
        wrt: A parameter, or several. Each may be a number, an array or a forcing.
        params: Values that override the model's own.
        bins: Into how many equal parts the period is cut. A value is the exact mean over its part.
        rtol: The relative error of R0.
        device: As for `js.r0`.

    Returns:
        A Dataset on `time`, the middle of each part, and `wrt`. Raising the parameter by δ for a short time
        Δ, every period, raises R0 by `sensitivity` × δ × Δ. `elasticity` is that for relative changes of
        both. Their integrals over the period are the ordinary gradient and elasticity.
    """
    model = exposing(model, wrt, params)
    names = _checked_names(model, wrt, params, bins)
    period, values = period_of(model, params), overridden(model, params)
    times = (np.arange(bins) + 0.5) * period / bins
    levels = {name: _levels(values[name], times) for name in names}
    numbers = [name for name in names if not callable(values[name])]
    point = _solve(_with_bumps(model, levels), [*map(_bump, names), *numbers], params, rtol, device)
    labels = [label for name in names for label in model._labels.entries(name, levels[name].shape[:-1])]
    parts, r0 = point["gradient"].values[: len(labels) * bins].reshape(-1, bins), point["r0"].item()
    _warn_of_untimed(dict(zip(labels, parts, strict=True)), point["gradient"][parts.size :], rtol)
    sensitivity = (parts * bins / period).T
    level = np.concatenate([x.reshape(-1, bins) for x in levels.values()]).T
    variables = dict(
        sensitivity=(("time", "wrt"), sensitivity, dict(long_name="derivative of r0 for each unit of time")),
        elasticity=(
            ("time", "wrt"),
            sensitivity * level / r0,
            dict(long_name="elasticity for each unit of time"),
        ),
    )
    coords = dict(time=("time", times, dict(long_name="time", units=model.time_unit)), wrt=labels)
    settings = dict(rtol=rtol, period=period, r0=r0, device=point.attrs["device"])
    arrays = about_arrays(model._labels, {name: x.shape[:-1] for name, x in levels.items()})
    return xr.Dataset(variables, coords, provenance("timing", model, params, **settings) | arrays)


def _checked_names(model: Model, wrt: Any, params: Params | None, bins: int) -> list[str]:
    require_model(model)
    require_count("bins", bins, 1, _MOST_BINS)
    names = list(wrt) if isinstance(wrt, Sequence) and not isinstance(wrt, str) else [wrt]
    if not names or (names == ["all"] and "all" not in model.params):
        raise ModelError("Name at least one parameter whose timing to compute. There is no 'all'.")
    for name in names:
        require_changeable(model, name, params)
    return list(dict.fromkeys(names))


def _levels(value: Any, times: np.ndarray) -> np.ndarray:
    """A parameter's value at these times, which are the last axis."""
    if not callable(value):
        return np.multiply.outer(np.asarray(value, float), np.ones(len(times)))
    with jax.enable_x64(True):
        return np.asarray(jax.vmap(lambda t: jnp.asarray(value(t), float), out_axes=-1)(times))


def _bump(name: str) -> str:
    return f"bump of {name}"


def _with_bumps(model: Model, levels: dict[str, np.ndarray]) -> Model:
    """The model with a zero added to each parameter in each bin. The gradient by those zeros is the curve."""
    bins = next(iter(levels.values())).shape[-1]

    def bumped(name: str, t: Any, p: Any, value: Any) -> Any:
        return value + p[_bump(name)][..., jnp.floor(t / period_in(model, p) * bins).astype(int) % bins]

    changes = {name: functools.partial(bumped, name) for name in levels}
    bumps = {_bump(name): np.zeros_like(level) for name, level in levels.items()}
    return altered(model, changes, bumps, lambda p: np.arange(bins) / bins * period_in(model, p))


def _solve(
    model: Model, gradients: list[str], params: Params | None, rtol: float, device: str | None
) -> xr.Dataset:
    point = sweep(model, {}, params, gradients=gradients, rtol=rtol, device=device)
    if status := Status(int(point["status"])):
        raise ModelError(status.message)
    if point["r0"] == 0:
        raise ModelError("R0 is 0 here, so no time matters. Choose a point at which infection spreads.")
    if point["gradient"].isnull().any():
        raise ModelError(
            "R0 has no derivative here. Move away from this point, or smooth the field's switches."
        )
    return point


def _warn_of_untimed(parts: dict[str, np.ndarray], ordinary: xr.DataArray, rtol: float) -> None:
    """A closed population remembers its initial state, and that effect belongs to no time of the period."""
    for label, whole in ordinary.to_series().items():
        curve = parts.get(str(label))
        if (
            curve is not None
            and abs(curve.sum() - whole) > max(1e-5, 10 * rtol) * np.abs(curve).sum() + 1e-12
        ):
            warn(
                f"{label} also acts through the initial state, which belongs to no time of the period. Its "
                f"curve adds up to {curve.sum():.6g}, and its whole gradient is {whole:.6g}."
            )
