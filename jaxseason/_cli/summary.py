"""What a command says about a result that has many points."""

from typing import TYPE_CHECKING, Any

from jaxseason._model.status import Status
from jaxseason._results.pieces import pieces

if TYPE_CHECKING:
    import xarray as xr


def number_in(result: "xr.Dataset") -> str:
    """What the result's variable `r0` is."""
    return result.attrs.get("number", "R0")


def summary(result: Any, noun: str = "point") -> str:
    """One line: the number of points, the range of R0, and the count of flagged points by status."""
    counts, low, high = _tally(result)
    total, flagged = sum(counts.values()), {s: n for s, n in counts.items() if s != Status.OK}
    line = f"{total:,} {noun}{'' if total == 1 else 's'}"
    if "land_area" in result.coords and (sea := int((result["land_area"] == 0).sum())):
        sea *= total // result["land_area"].size
        line = f"{total - sea:,} {noun}s on land"
        flagged[Status.MISSING_INPUT] = flagged.get(Status.MISSING_INPUT, 0) - sea
        flagged = {status: count for status, count in flagged.items() if count > 0}
    line += f", {number_in(result)} from {low:.6g} to {high:.6g}" if low <= high else ""
    reasons = ", ".join(f"{count:,} {status.name.lower()}" for status, count in flagged.items())
    return f"{line}; {sum(flagged.values()):,} flagged" + (f" ({reasons})" if flagged else "")


def _tally(result: Any) -> tuple[dict[Status, int], float, float]:
    import numpy as np

    counts, low, high = np.zeros(max(Status) + 1, int), np.inf, -np.inf
    for part in pieces(result[[name for name in ("status", "r0") if name in result]]):
        counts += np.bincount(part["status"].values.ravel().astype(int), minlength=len(counts))
        if "r0" in part:
            r0 = part["r0"].values.ravel()
            low, high = np.fmin.reduce(r0, initial=low), np.fmax.reduce(r0, initial=high)
    return {Status(code): int(count) for code, count in enumerate(counts) if count}, low, high
