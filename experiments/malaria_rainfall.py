"""Workalemahu 2018: trajectories, the backward bifurcation, and the warming trend."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import trajectories, write_table

NAME = "malaria_rainfall"


def warming(t: Any) -> Any:
    """The thesis's 0.0006 °C a month."""
    return 0.0006 * t / (365 / 12)


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    years = 2 if small else 28
    days = np.linspace(0, 365 * years, 73 * years + 1)
    runs = {name: js.simulate(js.catalogue.load(NAME, name), days) for name in js.catalogue.presets(NAME)}
    trajectories(runs, ["S_h", "I_h", "I_v"], NAME, output / f"{NAME}_trajectories.png")
    if not small:  # these are slow to compile
        _bifurcation(output)
        _trend(years, days, output)


def _bifurcation(output: Path) -> None:
    model = js.catalogue.load(NAME, "constant_climate")
    branch = js.branch(model, "emergence_scale", (1e6, 2e7))
    js.plot.save(js.plot.branch(branch, variable="I_h"), output / f"{NAME}_branch.png")
    table = pd.DataFrame({name: branch[name].values for name in ("event", "emergence_scale", "r0", "I_h")})
    write_table(table[table["event"] != ""].reset_index(drop=True), output / f"{NAME}_branch.csv")


def _trend(years: int, days: np.ndarray, output: Path) -> None:
    """The frozen R0 is our own. The thesis's threshold is another, which here never falls below 1."""
    model, trend = js.catalogue.load(NAME, "asendabo"), dict(warming=warming)
    yearly, frozen = js.yearly_r0(model, years, trend), js.frozen_r0(model, days[:-1], trend)
    ax = js.plot.trend(yearly, frozen)
    ax.figure.suptitle(f"{model.name}, warming by 0.0006 °C a month")
    js.plot.save(ax, output / f"{NAME}_trend.png")
    by_year = frozen["r0"].values.reshape(years, -1)
    columns = {"year": np.arange(years) + 1, "true R0": yearly["r0"].values}
    columns |= {"lowest frozen": by_year.min(1), "highest frozen": by_year.max(1)}
    columns |= {"frozen below 1 (%)": (100 * (by_year < 1).mean(1)).round(1)}
    write_table(pd.DataFrame(columns), output / f"{NAME}_trend.csv")
