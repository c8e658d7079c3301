"""The pictures that the papers have in common: trajectories, contours and curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import jaxseason as js
from experiments._thresholds import Threshold, true_r0

Ranges = Mapping[str, tuple[float, float]]
Runs = Mapping[str, xr.Dataset]

_STYLES = ("solid", "dashed", "dotted")


def panels(count: int, title: str, size: tuple[float, float] = (4.2, 3.3)) -> list[Axes]:
    size = (6.0, 3.7) if count == 1 else size
    columns = 2 if count == 4 else min(3, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.7), layout="constrained")
    figure.suptitle(title)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def symbol(name: str) -> str:
    """A catalogue's name, a Latin or Greek letter with perhaps a subscript, as mathematics."""
    letter, _, subscript = name.partition("_")
    return "$" + "\\" * (len(letter) > 1) + f"{letter}_{{{subscript}}}$"


def write_table(table: pd.DataFrame, path: Path) -> None:
    js.save(table, path)
    print(table.to_string(index=False, float_format="{:.7g}".format, na_rep="–"))


def trajectories(runs: Runs, variables: Sequence[str], title: str, path: Path) -> None:
    """A panel for each variable."""
    axes = panels(len(variables), title)
    for ax, name in zip(axes, variables, strict=True):
        lines = _draw_runs(ax, runs, name)
    _finish(axes, lines, list(runs), path)


def labelled_run(model: js.Model, times: np.ndarray, label: str) -> dict[str, xr.Dataset]:
    """A simulation, under a label that gives its R0."""
    return {f"{label}, $R_0$ = {true_r0(model, {}).item():.4f}": js.simulate(model, times)}


def comparisons(groups: Mapping[str, Runs], variable: str, title: str, path: Path) -> None:
    """A panel for each group of runs, with a legend of its own."""
    axes = panels(len(groups), title, size=(4.2, 3.9))
    for ax, (name, runs) in zip(axes, groups.items(), strict=True):
        lines = _draw_runs(ax, runs, variable)
        ax.legend(lines, runs, loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
        ax.set_title(name, fontsize="medium")
    js.plot.save(axes, path)


def _draw_runs(ax: Axes, runs: Runs, name: str) -> list[Line2D]:
    lines = [ax.plot(run["time"], run[name])[0] for run in runs.values()]
    unit = next(iter(runs.values()))["time"].attrs["units"]
    ax.set(xlabel=f"time ({unit})", ylabel=symbol(name), xmargin=0)
    if ax.dataLim.ymax > max(100 * ax.dataLim.ymin, 10):
        ax.set_yscale("symlog", linthresh=1)
    return lines


def planes(
    model: js.Model, across: Ranges, up: Ranges, stand_ins: Mapping[str, Threshold], size: int, path: Path
) -> pd.DataFrame:
    """Contours of the true R0 on each plane, and the line at which each stand-in is 1.

    Returns the percentage of each plane on which a stand-in is on the wrong side of 1.
    """
    pairs = [(x, y) for x in across for y in up]
    drawn, lines, rows = {}, [], []
    for x, y in pairs:
        coords = {name: _middles(model, name, ends, size) for name, ends in [(x, across[x]), (y, up[y])]}
        values = {x: coords[x].values[:, None], y: coords[y].values}
        truth = true_r0(model, values)
        others = {name: stand_in(model, values) for name, stand_in in stand_ins.items()}
        drawn[f"{x} × {y}"] = xr.Dataset(dict(r0=((x, y), truth)), coords)
        lines.append([truth, *others.values()])
        rows.append(dict(model=model.name, plane=f"{x} × {y}") | wrong_sides(truth, others))
    axes = panels(len(pairs), model.name, size=(4.0, 3.3))
    js.plot.sweep(drawn, ax=axes)
    for ax, plane, thresholds in zip(axes, drawn.values(), lines, strict=True):
        _draw_thresholds(ax, plane, thresholds)
    names = [f"{name} = 1" for name in ("true R0", *stand_ins)]
    _finish(axes, [Line2D([], [], color="black", linestyle=style) for style in _STYLES], names, path)
    return pd.DataFrame(rows)


def wrong_sides(truth: np.ndarray, others: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Percentages of the points at which all have a value, and the number of the others."""
    known = np.isfinite([truth, *others.values()]).all(0)
    above = truth[known] > 1
    shares = {"R0 > 1": above}
    for name, values in others.items():
        shares[f"{name} wrongly below"] = above & (values[known] <= 1)
        shares[f"{name} wrongly above"] = ~above & (values[known] > 1)
    return {f"{name} (%)": round(100 * x.mean(), 1) for name, x in shares.items()} | dict(
        flagged=(~known).sum()
    )


def _middles(model: js.Model, name: str, ends: tuple[float, float], size: int) -> xr.Variable:
    """The middles of equal cells, so that a share of the points is a share of the plane."""
    values = np.linspace(*ends, 2 * size + 1)[1::2]
    return xr.Variable(name, values, dict(units=model.about[name].unit))


def _draw_thresholds(ax: Axes, plane: xr.Dataset, thresholds: list[np.ndarray]) -> None:
    ax.set_title("")
    if legend := ax.get_legend():
        legend.remove()
    ax.locator_params(axis="x", nbins=4)
    x, y = (plane[dim] for dim in plane["r0"].dims)
    for text in list(ax.texts):  # the label of R0 = 1 would lie across the other lines
        text.set_visible(False)
    for values, style in zip(thresholds, _STYLES, strict=False):
        if np.nanmin(values) < 1 < np.nanmax(values):
            ax.contour(x, y, values.T, levels=[1], colors="black", linestyles=style)


def curves(
    model: js.Model, ranges: Ranges, stand_ins: Mapping[str, Threshold], size: int, path: Path
) -> None:
    axes, thresholds = panels(len(ranges), model.name), {"true R0": true_r0, **stand_ins}
    for ax, (name, ends) in zip(axes, ranges.items(), strict=True):
        x, unit = np.linspace(*ends, size), model.about[name].unit
        drawn = zip(thresholds.values(), _STYLES, strict=False)
        lines = [ax.plot(x, threshold(model, {name: x}), linestyle=style)[0] for threshold, style in drawn]
        ax.axhline(1, color="black", linewidth=0.8)
        ax.set(xlabel=symbol(name) + f" ({unit})" * bool(unit), ylabel="reproduction number", xmargin=0)
        ax.locator_params(axis="x", nbins=5)
    _finish(axes, lines, list(thresholds), path)


def _finish(axes: list[Axes], lines: Sequence[Line2D], names: list[str], path: Path) -> None:
    columns = len(names) if len(names) <= 5 else 3
    typeset = [name.replace("R0^A", "$R_0^A$").replace("R0", "$R_0$") for name in names]
    axes[0].figure.legend(
        lines[: len(names)], typeset, loc="outside lower center", ncols=columns, frameon=False
    )
    js.plot.save(axes, path)
