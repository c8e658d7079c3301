"""A bar for each parameter, the first on top."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxseason.plot._figure import symbol
from jaxseason.plot._panels import BLUE, RED


def height_for(count: int) -> float:
    return 1.4 + 0.24 * max(count, 6)


def name_rows(ax: Axes, names: Sequence[Any]) -> None:
    ax.set_yticks(range(len(names)), [symbol(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)


def signed_colours(values: np.ndarray) -> list[str]:
    """Red for what raises the output, and blue for what lowers it."""
    return [RED if value > 0 else BLUE for value in values]
