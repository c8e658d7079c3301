"""The curve R0 = 1 in a plane of two parameters."""

from collections.abc import Mapping
from typing import Any

import contourpy
import numpy as np
import xarray as xr

from jaxseason._execution.devices import platform_for
from jaxseason._execution.placement import placed
from jaxseason._model.arguments import checked_bounds, require_count
from jaxseason._model.errors import ModelError, require_no_clash, warn
from jaxseason._model.model import Model, Params
from jaxseason._model.untraceable import plain_python
from jaxseason._results.provenance import provenance
from jaxseason._sensitivity.arguments import require_one_number
from jaxseason._sensitivity.brackets import Bracket, close_in, is_wide
from jaxseason._sensitivity.probe import Probe, commonest_cause, flags
from jaxseason._sweep.points import parameter_attrs
from jaxseason._tracing.entries import exposing

_TRIALS = 9
_ATTRS = dict(
    piece=dict(long_name="connected piece of the curve"),
    jump=dict(long_name="r0 jumps over 1 here, or has no value"),
)


@plain_python
@placed
def threshold_curve(
    model: Model,
    bounds: Mapping[str, tuple[float, float]],
    params: Params | None = None,
    *,
    lines: int = 41,
    rtol: float = 1e-6,
    device: str | None = None,
) -> xr.Dataset:
    """The curve R0 = 1 in a plane. A lattice finds its pieces, and each point is then solved for.

    Args:
        model: The model.
        bounds: Two parameters, each with its lowest and highest value.
        params: Values that override the model's own.
        lines: The lattice's lines in each direction. The curve gets a point wherever it meets one.
        rtol: The relative error of R0.
        device: As for `js.sweep`.

    Returns:
        A Dataset on `point`, in order along the curve: the two parameters, `piece`, and `jump`, which is
        true where R0 does not pass through 1 but over it.
    """
    model = exposing(model, bounds, params)
    axes = _axes(model, bounds, params, lines)
    probe = Probe(model, params, {name: axis[0] for name, axis in axes.items()}, rtol, device)
    r0, status = probe(dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)))
    pieces = _pieces(r0)
    if not pieces:
        raise ModelError(_no_curve(r0, status))
    places, jump = _solve(probe, axes, r0, np.concatenate(pieces))
    _warn_of_gaps(status, jump)
    about = {name: parameter_attrs(model, name) | dict(bounds_tried=x[[0, -1]]) for name, x in axes.items()}
    columns = places | dict(piece=np.repeat(range(len(pieces)), [*map(len, pieces)]), jump=jump)
    variables = {name: ("point", values, (about | _ATTRS)[name]) for name, values in columns.items()}
    settings = dict(rtol=rtol, device=platform_for(device), lines=lines, flagged=np.count_nonzero(status))
    across, up = axes
    attrs = provenance("threshold_curve", model, params, axes, across=across, up=up, **settings)
    return xr.Dataset(variables, attrs=attrs)


def _axes(model: Model, bounds: Any, params: Params | None, lines: int) -> dict[str, np.ndarray]:
    if not (isinstance(bounds, Mapping) and len(bounds) == 2):
        raise ModelError("bounds must name two parameters, as in dict(beta=(0.1, 0.5), gamma=(0.05, 0.2)).")
    for name in bounds:
        require_one_number(model, name, params)
    require_no_clash(bounds, [*_ATTRS, "point"])
    require_count("lines", lines, 2, 2000)
    ends = {name: checked_bounds(name, pair) for name, pair in bounds.items()}
    return {
        name: (np.geomspace if is_wide(*pair) else np.linspace)(*pair, lines) for name, pair in ends.items()
    }


def _pieces(r0: np.ndarray) -> list[Any]:
    """Each piece as the middles of the lattice's edges that it cuts, counted in lines: [points, 2]."""
    sides = np.ma.masked_where(np.isnan(r0), r0 > 1).astype(float)
    return contourpy.contour_generator(z=sides.T, corner_mask=False, line_type="Separate").lines(0.5)  # type: ignore[return-value]


def _solve(
    probe: Probe, axes: dict[str, np.ndarray], r0: np.ndarray, middles: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The place on each edge at which R0 passes 1, and whether it jumps there."""
    first, last = np.floor(middles.T + 0.25).astype(int), np.ceil(middles.T - 0.25).astype(int)
    lattice, moves = np.array(list(axes.values())), first != last
    starts, stops = (np.take_along_axis(lattice, corner, 1) for corner in (first, last))

    def places(rows: Any, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(axes, np.where(moves[:, rows, None], x, starts[:, rows, None]), strict=True))

    edges = Bracket(starts.T[moves.T], stops.T[moves.T], r0[*first] - 1, r0[*last] - 1)
    found = close_in(lambda rows, x: probe(places(rows, x))[0] - 1, edges, _TRIALS, probe.rtol)
    solved = places(slice(None), found.root[:, None])
    return {name: values[:, 0] for name, values in solved.items()}, ~found.is_settled(probe.rtol)


def _no_curve(r0: np.ndarray, status: np.ndarray) -> str:
    if status.all():
        return f"There is no R0 within these bounds. {commonest_cause(status)}"
    return (
        f"R0 does not cross 1 within these bounds: it is from {np.nanmin(r0):.6g} to {np.nanmax(r0):.6g}"
        + (f", and some points have none ({flags(status)})" if status.any() else "")
        + ". Widen the bounds, or vary other parameters."
    )


def _warn_of_gaps(status: np.ndarray, jump: np.ndarray) -> None:
    if status.any():
        warn(f"The curve is not followed where the lattice has no R0 ({flags(status)}, of {status.size:,}).")
    if jump.any():
        warn(
            f"At {jump.sum()} of the curve's {jump.size} points R0 jumps over 1, or has no value. See `jump`."
        )
