"""The bifurcation diagram."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import require_known
from jaxseason.plot import _panels
from jaxseason.plot._figure import label_in, r0_name, symbol
from jaxseason.plot._view import make_logarithmic

_STYLES: dict[bool, dict[str, Any]] = {
    True: dict(color=_panels.BLUE, linestyle="solid", label="stable"),
    False: dict(color=_panels.RED, linestyle="dashed", label="unstable"),
}
_MARKERS = {
    "forward": "s",
    "backward": "s",
    "fold": "o",
    "period doubling": "^",
    "torus": "D",
    "branch point": "v",
}
_THRESHOLDS = ("forward", "backward")


def branch(
    result: xr.Dataset,
    *,
    ax: Any = None,
    variable: str | Sequence[str] | None = None,
    against: str | None = None,
) -> Any:
    """Draw the mean and the seasonal range along the endemic branch, and the disease-free state.

    Args:
        result: What `js.branch` returned.
        ax: One axes for each variable.
        variable: One or more compartments; an array is summed. The default is the infected ones.
        against: "r0" or the parameter's name. The default is R0 if it only rises or falls with the parameter.

    Returns:
        The axes, or an array of them for panels.
    """
    _panels.require_kind(result, "branch", "js.branch")
    infected = _panels.compartments(result, "infected")
    names = _panels.chosen(variable, infected, _panels.compartments(result, "compartments"))
    against = against or ("r0" if _is_monotone(result) else result.attrs["parameter"])
    require_known("axis", [against], ["r0", result.attrs["parameter"]])
    panels = _panels.panels(ax, len(names), result)
    for name, panel in zip(names, panels, strict=True):
        _draw(panel, result, name, against)
        for ends, stable in _disease_free(result, against) if name in infected else ():
            panel.plot(ends, [0.0, 0.0], linewidth=1.0, **_STYLES[stable])
    _panels.label_x(panels, label_in(result, against, 62 if len(panels) == 1 else 34))
    _add_legend(panels, outside=ax is None)
    return _panels.one_or_all(panels)


def _is_monotone(result: xr.Dataset) -> bool:
    r0 = result["r0"].sortby(result.attrs["parameter"]).values
    changes, noise = np.diff(r0), 1e-5 * r0.max()
    return bool(np.ptp(r0) > 100 * noise and ((changes > -noise).all() or (changes < noise).all()))


def _draw(ax: Axes, result: xr.Dataset, name: str, against: str) -> None:
    x = result[against].values
    mean, low, high = (
        result[f"{part}_{name}"].values.reshape(len(x), -1).sum(1) for part in ("mean", "min", "max")
    )
    seasonal = (high - low).max() > 1e-4 * high.max()
    for run, stable in _runs(result):
        ax.plot(x[run], mean[run], linewidth=1.6, **_STYLES[stable])
        if seasonal and result[name].ndim == 1:  # the extremes of an array's entries do not add up
            band = dict(color=_STYLES[stable]["color"], alpha=0.15, linewidth=0, label="seasonal range")
            ax.fill_between(x[run], low[run], high[run], **band)
    for index in np.flatnonzero(np.isin(result["event"].values, list(_MARKERS))):
        style: dict[str, Any] = dict(color="black", markerfacecolor="white", linestyle="none", zorder=4)
        point = result.isel(point=index)
        ax.plot(x[index], mean[index], marker=_MARKERS[point["event"].item()], label=_event(point), **style)
    ax.set_ylabel(f"mean of {symbol(name)}" if seasonal else symbol(name))
    if against != "r0" and 0 < 100 * x.min() < x.max():
        make_logarithmic(ax.xaxis, x.min(), x.max())


def _event(point: xr.Dataset) -> str:
    event = point["event"].item()
    if event in _THRESHOLDS:
        return f"{event} bifurcation"
    return f"{event}, {r0_name(point)} = {point['r0'].item():.4g}"


def _runs(result: xr.Dataset) -> Iterator[tuple[slice, bool]]:
    """The stretches of each piece that are all stable or all unstable, and that turn at no fold."""
    stable, piece, event = (result[name].values for name in ("stable", "piece", "event"))
    turns = np.cumsum(event == "fold")

    def kind(link: int) -> tuple[Any, ...]:
        return piece[link] == piece[link + 1], bool(stable[link] or stable[link + 1]), turns[link]

    for (joined, is_stable, _), group in itertools.groupby(range(len(piece) - 1), kind):
        if joined and (links := list(group)):
            yield slice(links[0], links[-1] + 2), is_stable


def _disease_free(result: xr.Dataset, against: str) -> Iterator[tuple[list[float], bool]]:
    """The stretches between thresholds, and whether R0 is below 1 on each."""
    x, r0 = result[against].values, result["r0"].values
    at_threshold = np.isin(result["event"].values, _THRESHOLDS)
    if against == "r0":
        low, high = np.nanmin(x), np.nanmax(x)
        margin = 0.12 * (high - low) * at_threshold.any()
        yield from [([max(low - margin, 0.0), min(high, 1.0)], True)] * bool(low - margin < 1)
        yield from [([max(low, 1.0), max(high, 1 + margin)], False)] * bool(high + margin > 1)
        return
    low, high = result.attrs["bounds"]
    for left, right in itertools.pairwise([low, *np.sort(x[at_threshold]), high]):
        within = (x >= left) & (x <= right)
        known = r0[within & ~at_threshold & np.isfinite(r0)]
        if known.size:
            yield [x[within].min(), x[within].max()], bool(np.median(known) < 1)
        elif (r0[~at_threshold] > 1).any():  # beyond a forward bifurcation
            yield [left, right], True


def _add_legend(panels: list[Axes], outside: bool) -> None:
    handles, texts = panels[0].get_legend_handles_labels()
    keys = dict(
        sorted(zip(texts, handles, strict=True), key=lambda key: key[0] not in ("stable", "unstable"))
    )
    if outside:
        panels[0].figure.legend(keys.values(), keys, loc="outside lower center", ncols=3, frameon=False)
    else:
        panels[0].legend(keys.values(), keys, fontsize="small", framealpha=1)
