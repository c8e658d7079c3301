"""What plots of compartments share: one panel for each, and an axis of time."""

import json
from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxseason._model.errors import ModelError, require_known
from jaxseason.plot._figure import MOST_PANELS, SIZE, label, literal, panels_for

BLUE, RED = "#2166ac", "#b2182b"


def require_kind(result: Any, kind: str, verb: str) -> None:
    if not (isinstance(result, xr.Dataset) and result.attrs.get("kind") == kind):
        raise ModelError(f"Expected the Dataset that {verb} returns.")


def compartments(result: xr.Dataset, role: str) -> list[str]:
    """Those "compartments" or "infected" that the result still holds."""
    return [name for name in json.loads(result.attrs[role]) if name in result]


def chosen(variable: str | Sequence[str] | None, default: list[str], known: list[str]) -> list[str]:
    names = (
        default[:MOST_PANELS]
        if variable is None
        else [variable]
        if isinstance(variable, str)
        else list(variable)
    )
    require_known("variable", names, known)
    if not 0 < len(names) <= MOST_PANELS:
        raise ModelError(f"Name from 1 to {MOST_PANELS} variables to draw. Choose from: {', '.join(known)}.")
    return names


def panels(ax: Any, count: int, result: xr.Dataset) -> list[Axes]:
    """The user's axes, or a new grid under the model's name."""
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    size = SIZE if count == 1 else (3.0 * columns + 0.6, 2.0 * -(-count // columns) + 1.2)
    made = panels_for(ax, count, columns, size)
    if ax is None:
        made[0].figure.suptitle(literal(result.attrs.get("model", "")), fontsize="medium")
    for panel in made:
        panel.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False, useMathText=True)
    return made


def label_x(made: list[Axes], text: str) -> None:
    """Label the lowest panel of each column."""
    spec = made[0].get_subplotspec()
    for panel in made[-spec.get_gridspec().ncols :] if spec else made:
        panel.set_xlabel(text)


def one_or_all(made: list[Axes]) -> Any:
    return made[0] if len(made) == 1 else np.array(made)


def time_axis(made: list[Axes], result: xr.Dataset) -> np.ndarray:
    """The times or dates to draw against, with the panels' x axes set up for them."""
    if "date" not in result.coords:
        label_x(made, label(result["time"]))
        return result["time"].values
    for panel in made:
        locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=9 if len(made) == 1 else 5)
        panel.xaxis_date()
        panel.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
    return result["date"].values
