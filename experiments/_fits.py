"""What the fits to reported cases share."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import write_table


def find(data: Path | None, names: tuple[str, ...], source: str) -> Path | None:
    file = next((data / name for name in names if data and (data / name).exists()), None)
    if file is None:
        print(f"Skipped: it needs {names[0]} in the folder given by --data. That is {source}.")
    return file


def fit(model: js.Model, cases: pd.Series, path: Path, small: bool, **options: Any) -> Any:
    """Fit, and write the estimates. A fit's warnings are part of its result, so they are printed with it."""
    search = dict(samples=32, starts=1) if small else dict(samples=1024, starts=8)
    with warnings.catch_warnings(action="ignore", category=js.ModelWarning):
        result = js.fit(model, cases, **search, **options)
    table = result.estimates
    if not small:
        table.loc["R0"] = [result.r0, *result.r0_interval]
    print(path.stem, *result.warnings, sep="\n  ")
    write_table(table.reset_index(), path)
    return result


def expected(result: Any, cases: pd.Series) -> pd.Series:
    return pd.Series(result.series["expected"].values, cases.index)


def scores(cases: pd.Series, predictions: dict[str, pd.Series]) -> pd.DataFrame:
    """Each prediction's error over the weeks that have a count, and its highest week."""
    known = cases.dropna()
    rows = []
    for name, values in {"reported": known, **predictions}.items():
        values = values[known.index]
        error = values - known
        peak = f"{values.idxmax() - pd.Timedelta(days=1):%Y-%m-%d}" if values.nunique() > 1 else ""
        sizes = dict(rmse=np.sqrt((error**2).mean()), mae=error.abs().mean(), peak=values.max())
        rows.append(dict(prediction=name, **sizes, peak_week_ends=peak))
    return pd.DataFrame(rows).round(1)
