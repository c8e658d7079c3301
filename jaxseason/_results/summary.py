"""The median, a band and the chance that R0 exceeds 1, over the draws of a result."""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from jaxseason._model.errors import ModelError, require_known, require_no_clash, warn
from jaxseason._model.status import Status

DRAW_DIMS = "chain", "draw"

_QUANTILES = dict(median=0.5, low=0.025, high=0.975)
_VALUES_AT_ONCE = 2**21
_MEANINGS = dict(
    median="median of {what}",
    low="2.5 % quantile of {what}",
    high="97.5 % quantile of {what}",
    probability="chance that {number} exceeds 1",
    probability_low="chance that {number} exceeds 1, if no flagged draw does",
    probability_high="chance that {number} exceeds 1, if every flagged draw does",
    flagged="draws without a value",
)


def summarise(
    result: xr.Dataset, over: str | Sequence[str] | None = None, *, variable: str = "r0"
) -> xr.Dataset:
    """Reduce the draws of a sweep or a map. A store is read a piece at a time, so it need not fit in memory.

    Args:
        result: What `js.sweep`, `js.r0_map` or a simulation with a grid returned.
        over: The dimension of the draws, or several. The default is `chain` and `draw`, or else `scenario`.
        variable: What to summarise, such as "months_suitable".

    Returns:
        A Dataset without those dimensions. The `median`, and the 95 % band from `low` to `high`, are those of
        the draws that have a value. `flagged` counts the others, and `status` is 0 unless all are flagged. A
        reproduction number also has `probability`, the share of those draws above 1, and the least and the
        most that it could be with the flagged ones, `probability_low` and `probability_high`.
    """
    if not (isinstance(result, xr.Dataset) and "status" in result):
        raise ModelError("js.summarise takes the Dataset of a sweep or a map, with its `status`.")
    require_known("variable", [variable], [str(x) for x in result.data_vars if result[x].dtype.kind in "fi"])
    values, dims = result[variable], _dimensions(result[variable], over)
    kept = {dim: size for dim, size in values.sizes.items() if dim not in dims}
    rest = values.drop_vars([name for name, x in values.coords.items() if set(x.dims) & set(dims)]).coords
    require_no_clash(rest, _MEANINGS)
    is_r0 = variable in ("r0", "r0_averaged", "frozen_r0")
    draws = math.prod(values.sizes[dim] for dim in dims)
    names = [name for name in _MEANINGS if is_r0 or "probability" not in name]
    kinds = dict(flagged=np.int32, status=np.int8)
    found = {name: np.empty(tuple(kept.values()), kinds.get(name, float)) for name in [*names, "status"]}
    for box in _boxes(kept, max(_VALUES_AT_ONCE // draws, 1)):
        part = values.variable.isel(box).load().transpose(*kept, *dims)
        status = result["status"].variable.isel(box, missing_dims="ignore").load().set_dims(part.sizes)
        reduced = _reduced(*(x.values.reshape(*part.shape[: len(kept)], draws) for x in (part, status)))
        for name, whole in found.items():
            whole[tuple(box.values())] = reduced[name]
    _warn_of_flagged(found["flagged"], draws)
    number = result.attrs.get("number", "R0")
    number = dict(r0_averaged=f"the averaged {number}", frozen_r0=f"the frozen {number}").get(
        variable, number
    )
    what = number if is_r0 else values.attrs.get("long_name", variable)
    about = {name: dict(long_name=_MEANINGS[name].format(what=what, number=number)) for name in names}
    for name in _QUANTILES if "units" in values.attrs else ():
        about[name]["units"] = values.attrs["units"]
    about["status"] = result["status"].attrs
    record = dict(kind="summary", summarised=variable, over=", ".join(dims), draws=draws)
    attrs = {key: x for key, x in result.attrs.items() if key != "identity"} | record
    variables = {name: (tuple(kept), x, about[name]) for name, x in found.items()}
    return xr.Dataset(variables, rest, attrs).compute()  # so that no coordinate is left in the store


def _dimensions(values: xr.DataArray, over: str | Sequence[str] | None) -> list[str]:
    known = list(map(str, values.dims))
    if over is None:
        over = [dim for dim in DRAW_DIMS if dim in known] or [x for x in ("scenario", "sample") if x in known]
    dims = list(dict.fromkeys([over] if isinstance(over, str) else over))
    if not dims:
        raise ModelError(f"Say which dimension holds the draws, with over= (--over): {', '.join(known)}.")
    require_known("dimension", dims, known)
    if not values.size:
        raise ModelError("The result holds no points, so there is nothing to summarise.")
    return dims


def _boxes(sizes: dict[Hashable, int], room: int) -> Iterator[dict[Hashable, slice]]:
    """Of at most so many points each, in the order in which a store holds them."""
    if not sizes:
        yield {}
        return
    (dim, length), *others = sizes.items()
    step = max(room // math.prod(size for _, size in others), 1)
    for start in range(0, length, step):
        yield from ({dim: slice(start, start + step)} | box for box in _boxes(dict(others), room))


def _reduced(values: np.ndarray, status: np.ndarray) -> dict[str, np.ndarray]:
    """Along the last axis. `numpy.nanquantile` would take one point at a time."""
    ordered, draws = np.sort(values.astype(float)), values.shape[-1]  # NaN comes last
    known, above = np.sum(~np.isnan(ordered), -1), np.sum(ordered > 1, -1)

    def quantile(share: float) -> np.ndarray:
        place = share * np.maximum(known - 1, 0)
        below, beyond = (
            np.take_along_axis(ordered, np.asarray(end(place), int)[..., None], -1)[..., 0]
            for end in (np.floor, np.ceil)
        )
        return np.where(below == beyond, below, (1 - place % 1) * below + place % 1 * beyond)

    with np.errstate(invalid="ignore"):
        blank = np.where(known > 0, 0.0, np.nan)
        return {name: quantile(share) for name, share in _QUANTILES.items()} | dict(
            probability=above / known,
            probability_low=above / draws + blank,
            probability_high=(above + draws - known) / draws + blank,
            flagged=draws - known,
            status=np.where(known > 0, Status.OK, status.max(-1)),
        )


def _warn_of_flagged(flagged: np.ndarray, draws: int) -> None:
    if (partly := flagged[(flagged > 0) & (flagged < draws)]).size:
        warn(
            f"At {partly.size:,} of {flagged.size:,} points, up to {partly.max():,} of the {draws:,} draws "
            "have no value. The summary describes the others, and may be biased. See `flagged`."
        )
