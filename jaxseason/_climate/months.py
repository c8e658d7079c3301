"""The R0 of each month of a map if its climate lasted for ever, and the months in which that exceeds 1."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from typing import ClassVar

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxseason._climate.mean_year import MONTH_EDGES, YEAR
from jaxseason._execution.columns import Columns
from jaxseason._execution.placement import Placement
from jaxseason._model.errors import ModelError, ModelWarning, require_no_clash, warn
from jaxseason._model.model import Model, Params, overridden
from jaxseason._model.status import Status
from jaxseason._sweep.points import Points, SweptColumn
from jaxseason._sweep.sweep import sweep
from jaxseason._tracing.user_code import Names

_SEASON = "share of the year"
_MIDDLES = (MONTH_EDGES[:-1] + MONTH_EDGES[1:]) / 2 / YEAR


class FrozenMonths:
    """A `Supplement`. The climate is the month's own mean, and all else is as in the middle of the month."""

    name: ClassVar[str] = "monthly"

    def __init__(
        self, model: Model, params: Params | None, climate: Collection[str], rtol: float, placement: Placement
    ) -> None:
        if model.pulses:
            raise ModelError(
                "A pulse is over in an instant, so a month's frozen R0 cannot hold it. Leave out monthly "
                "(--monthly), or the pulses."
            )
        self._frozen, self._climate, self._rtol = _frozen(model, params, climate), climate, rtol
        self._placement, self._flagged = placement | Placement(store=None), Counter[str]()  # type: ignore[typeddict-item]

    def added_to(self, template: xr.Dataset) -> xr.Dataset:
        require_no_clash(template.variables, ["month", "frozen_r0", "months_suitable"])
        r0 = template["r0"].variable
        number = r0.attrs["long_name"]
        months = np.broadcast_to(r0.data[..., None], (*r0.shape, 12))
        return template.assign_coords(month=np.arange(1, 13)).assign(
            frozen_r0=((*r0.dims, "month"), months, dict(long_name=f"{number} if the month lasted for ever")),
            months_suitable=(r0.dims, r0.data, dict(long_name="months suitable")),
        )

    def columns(self, points: Points, run: range) -> Columns:
        indices = dict(zip(points.dims, np.unravel_index(np.array(run), points.shape or (1,)), strict=False))
        monthly = {name: points.columns[name].raw(indices, len(run)) for name in self._climate}
        # A masked cell is left out, since it would still be posed twelve times.
        known = np.flatnonzero(np.all([np.isfinite(x).all(1) for x in monthly.values()], 0))
        frozen = np.full((len(run), 12), np.nan, self._placement["precision"])
        if len(known):
            indices = {dim: places[known] for dim, places in indices.items()}
            columns = {
                name: SweptColumn(("point",), x.raw(indices, len(known)), x.make)
                for name, x in points.columns.items()
            }
            columns |= {name: SweptColumn(("point", "month"), x[known]) for name, x in monthly.items()}
            columns[_SEASON] = SweptColumn(("month",), _MIDDLES)
            frozen[known] = self._swept(Points(dict(point=len(known), month=12), columns, {}))
        suitable = np.where(np.isnan(frozen).any(1), np.nan, (frozen > 1).sum(1))
        return dict(frozen_r0=frozen, months_suitable=suitable.astype(frozen.dtype))

    def _swept(self, points: Points) -> np.ndarray:
        # Vectors that die out in a lasting winter are no news, and the map gives any other warning itself.
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            found = sweep(self._frozen, points, rtol=self._rtol, **self._placement)
        codes, counts = np.unique(found["status"].values, return_counts=True)
        self._flagged.update({Status(x).name.lower(): n for x, n in zip(codes, counts, strict=True) if x})
        return found["r0"].values

    def warn_of_flagged(self) -> None:
        if self._flagged:
            causes = ", ".join(f"{count:,} {name}" for name, count in self._flagged.most_common())
            warn(f"Some months have no frozen R0 ({causes}). There `months_suitable` is NaN.")


def _frozen(model: Model, params: Params | None, climate: Collection[str]) -> Model:
    """Each variable of the climate is one number in it, where the model's own field reads a function of t."""
    values = overridden(model, params)
    require_no_clash(values, [_SEASON])

    def own(p: Names) -> Names:
        lasting: dict[str, Callable[[Array], Array]] = {
            name: jax.tree_util.Partial(lambda level, t: level + 0 * t, p[name]) for name in climate
        }
        return Names("parameter", {name: p[name] for name in values} | lasting)

    def field(t: Array, y: Names, p: Names) -> tuple:
        period = p[model.period] if isinstance(model.period, str) else model.period
        return model.field(p[_SEASON] * period, y, own(p))

    state = (lambda p: model.state(own(p))) if callable(model.state) else model.state  # type: ignore[operator]
    numbers = values | dict.fromkeys([*climate, _SEASON], 0.0)
    return dataclasses.replace(model, field=field, state=state, params=numbers, jumps=())
