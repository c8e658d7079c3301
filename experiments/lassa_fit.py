"""Ibrahim's thesis, chapter 6: least squares on Nigeria's weekly confirmed cases, November 2017 to May 2020.

The three years that follow are left out of the fit, and predicted. Confirmed cases are taken to be the new
severe ones. That, the free parameters and the bounds that the thesis does not give are chosen here.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxseason as js
from experiments import _fits
from experiments._pictures import panels, write_table

FILES = ("Surveillance_data_Lassa_Fever_outbreak_latest.csv", "lassa_nigeria_weekly_2015_2023_fbranda.csv")
SOURCE = "the Nigeria CDC's situation reports, as transcribed at github.com/fbranda/lassa-fever (CC BY 4.0)"
FIRST, LAST_FITTED, LAST = "2017-11-01", "2020-05-31", "2023-05-31"

SHARED = dict(K_r=(1e3, 1e7), Pi_r=(0.003, 3), b=(0, 365), I_r=(1, 1e5))
THESIS = SHARED | dict(beta_r=(0.005, 0.4), mu=(0.001, 0.006), a=(0, 3), Lambda=(0, 1))
# With a ≥ 1 and a constant capacity, births never drain S_r below 0.
WIDER = SHARED | dict(beta_r=(0.005, 2), mu=(0.001, 0.5), a=(1, 3))
FEW = {name: WIDER[name] for name in ("K_r", "b")}
FIXED = dict(mu=0.12, beta_r=0.25, Pi_r=0.25, a=1.0)  # by a small run, near the full fit's values


def severe_cases(t: Any, y: Any, p: Any) -> Any:
    return (1 - p.theta) * p.nu_h * y.E_h


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    if (file := _fits.find(data, FILES, SOURCE)) is None:
        return
    cases = js.read_cases(file, column="ConfCases")[FIRST : "2021-05-31" if small else LAST]
    seen = cases.where(cases.index <= LAST_FITTED)
    model = js.catalogue.load("lassa", "nigeria").replace(params=dict(Lambda=0.0) | (FIXED if small else {}))
    ranges = dict(wider=FEW) if small else dict(thesis=THESIS, wider=WIDER)
    options = dict(observe=severe_cases, likelihood="least_squares")
    fits = {
        f"{name} ranges": _fits.fit(
            model, seen, output / f"lassa_fit_{name}.csv", small, free=free, **options
        )
        for name, free in ranges.items()
    }
    predictions = {name: _fits.expected(fit, cases) for name, fit in fits.items()}
    predictions |= {"constant": pd.Series(seen.mean(), cases.index), "seasonal mean": seasonal_mean(seen)}
    write_table(_scores(cases, predictions), output / "lassa_fit_errors.csv")
    _draw(fits, cases, predictions["seasonal mean"], output / "lassa_fit.png")


def seasonal_mean(seen: pd.Series) -> pd.Series:
    """The mean of the fitted weeks that end within ten days of the same day of the year."""
    day, known = seen.index.day_of_year.to_numpy(), seen.notna().to_numpy()
    near = np.abs((day[:, None] - day[known] + 182) % 365 - 182) <= 10
    return pd.Series(near @ seen[known].to_numpy() / near.sum(axis=1), seen.index)


def _scores(cases: pd.Series, predictions: dict[str, pd.Series]) -> pd.DataFrame:
    spans = {"fitted": cases[:LAST_FITTED]}
    for year in range(2020, cases.index[-1].year):
        spans[f"June {year} to May {year + 1}"] = cases[f"{year}-06-01" : f"{year + 1}-05-31"]
    tables = {name: _fits.scores(part, predictions) for name, part in spans.items()}
    return pd.concat(tables, names=["weeks"]).reset_index("weeks").reset_index(drop=True)


def _draw(fits: dict[str, Any], cases: pd.Series, seasonal: pd.Series, path: Path) -> None:
    axes = panels(len(fits), "Confirmed Lassa fever in Nigeria", size=(7.0, 3.7))
    left_out = cases[cases.index > LAST_FITTED]
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        ax.plot(left_out.index, left_out, "o", color="C3", markersize=2.5, label="left out")
        ax.plot(seasonal.index, seasonal, color="0.4", linewidth=0.8, label="seasonal mean")
        js.plot.fit(fit, ax=ax).set(title=name, ylim=(0, 1.45 * cases.max()))
    js.plot.save(axes, path)
