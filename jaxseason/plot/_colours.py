"""Colour scales in bands: blue below a centre and red above it, palest beside it."""

import math
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap

_BANDS = 14
_DECADES = 8  # the most that get bands of their own below the largest value
_FACTORS = {1.7: (1, 1.5, 2, 3, 5, 7), 3: (1, 2, 5), 5: (1, 3), math.inf: (1,)}  # by the decades to cover


class ColourScale(NamedTuple):
    """Keywords for `contourf`. `pcolormesh` and `scatter` take `cmap` and `norm`."""

    levels: np.ndarray
    cmap: Colormap
    norm: BoundaryNorm
    centre: float | None


def colour_scale(values: Any, centre: float | None = 1.0) -> ColourScale:
    """Bands that cover the finite values. None of them straddles `centre`: 1 for R0, 0 for a gradient."""
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    if not finite.size:
        finite = np.array([0.0, 2.0])
    levels = _levels_about_one(finite) if centre == 1 else _levels(finite, signed=centre is not None)
    return _in_bands(levels, centre)


def chance_scale() -> ColourScale:
    """From 0 to 1, with bands of their own for what a 95 % band excludes."""
    return _in_bands(np.array([0, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 1]), 0.5)


def count_scale(most: int) -> ColourScale:
    """A band for each whole number from 0."""
    return _in_bands(np.arange(most + 2) - 0.5, None)


def _in_bands(levels: np.ndarray, centre: float | None) -> ColourScale:
    colours = _colours(levels, centre)
    return ColourScale(levels, ListedColormap(colours), BoundaryNorm(levels, len(colours)), centre)


def add_colourbar(scale: ColourScale, ax: Any, label: str) -> Colorbar:
    """A colour bar beside one or several axes, with a line at the centre."""
    panels = list(np.ravel(ax))
    where = panels if len(panels) > 1 else panels[0]
    bar = panels[0].figure.colorbar(ScalarMappable(scale.norm, scale.cmap), ax=where, label=label, aspect=25)
    at_centre = np.flatnonzero(scale.levels == scale.centre)
    stride = 1 if len(scale.levels) <= 11 else 2
    ticks = scale.levels[at_centre[0] % stride if at_centre.size else 0 :: stride]
    if scale.levels[0] == -0.5 and (np.diff(scale.levels) == 1).all():  # a band for each count
        ticks = scale.levels[:-1] + 0.5
    bar.set_ticks(ticks, labels=_tick_labels(ticks))
    bar.minorticks_off()
    if at_centre.size:
        bar.ax.axhline(scale.centre, color="black", linewidth=1.5)
    return bar


def _tick_labels(ticks: np.ndarray) -> list[str]:
    sizes = np.abs(ticks[ticks != 0])
    if not sizes.size or 1e-4 < sizes.min() <= sizes.max() < 1e5:
        return [f"{tick:.10g}".replace("-", "−") for tick in ticks]
    return [_with_power_of_ten(tick) for tick in ticks]


def _with_power_of_ten(value: float) -> str:
    digits, power = np.format_float_scientific(value, trim="-").split("e")
    factor = "" if digits == "1" else rf"{digits}{{\times}}"
    return f"${digits}$" if int(power) == 0 else f"${factor}10^{{{int(power)}}}$"


def _colours(levels: np.ndarray, centre: float | None) -> np.ndarray:
    if centre is None:
        return matplotlib.colormaps["viridis"](np.linspace(0.05, 0.95, len(levels) - 1))
    below = int(np.sum(levels[:-1] < centre))
    above = len(levels) - 1 - below
    depth = 0.06 + 0.38 * np.arange(max(below, above)) / max(below - 1, above - 1, 3)
    return matplotlib.colormaps["RdBu_r"](np.concatenate([0.5 - depth[:below][::-1], 0.5 + depth[:above]]))


def _levels_about_one(values: np.ndarray) -> np.ndarray:
    low, high = values.min(), values.max()
    if high < 1 or low > 1:
        levels = _levels(values, signed=False)
        return np.unique(np.minimum(levels, 1) if high < 1 else np.maximum(levels, 1))
    step = _step(low, high)
    small = values[values < 1]
    below = _geometric(low, 1) if _spans_decades(small, 1) else _multiples(low, 1, min(step, 0.2))
    above = _geometric(1, high) if high > 10 else _multiples(1, high, step)
    return _at_least_one_band(np.union1d(below[below <= 1], [1, *above[above > 1]]), step)


def _levels(values: np.ndarray, signed: bool) -> np.ndarray:
    low, high = values.min(), values.max()
    if not signed and low >= 0 and _spans_decades(values, high):
        return _geometric(low, high)
    step = _step(low, high)
    return _at_least_one_band(_multiples(low, high, step), step)


def _spans_decades(values: np.ndarray, top: float) -> bool:
    """Whether equal steps up to `top` would put most of the positive values into one band."""
    positive = values[values > 0]
    return bool(positive.size and np.median(positive) < top / _BANDS)


def _step(low: float, high: float) -> float:
    size = max(abs(low), abs(high))
    span = high - low if high - low > 1e-8 * size else size or 1.0  # rounding noise is not a pattern
    decade = 10.0 ** math.floor(math.log10(span / _BANDS))
    return next(factor * decade for factor in (1, 2, 2.5, 5, 10) if factor * decade * _BANDS >= span * 0.999)


def _multiples(low: float, high: float, step: float) -> np.ndarray:
    counts = range(math.floor(low / step) - 1, math.ceil(high / step) + 2)
    return _covering(np.array([float(f"{count * step:.13g}") for count in counts]), low, high)


def _geometric(low: float, high: float) -> np.ndarray:
    top = math.ceil(math.log10(high))
    bottom = math.floor(math.log10(max(low, min(1, high / 10**_DECADES))))
    decades = math.log10(high) - bottom
    factors = next(factors for most, factors in _FACTORS.items() if decades <= most)
    stride = math.ceil((top - bottom + 1) / _BANDS)
    edges = [float(f"{f}e{power}") for power in range(bottom, top + stride, stride) for f in factors]
    return _covering(np.array([0.0, *edges]), low, high)


def _covering(edges: np.ndarray, low: float, high: float) -> np.ndarray:
    first = max(np.searchsorted(edges, low, side="right") - 1, 0)
    return edges[first : np.searchsorted(edges, high) + 1]


def _at_least_one_band(levels: np.ndarray, step: float) -> np.ndarray:
    return levels if len(levels) > 1 else np.append(levels, levels[0] + step)
