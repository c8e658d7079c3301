"""Mosquitoes that crash, under real climates, against `crash_oracle`. JAXSEASON_DATA names the data's folder.

checks:
  map     Aedes on the whole NCEP grid, today and 2 and 4 °C warmer: the flagged share, and 50 cells of each
  record  Aedes under the years 2000 to 2018 at Mumbai, day by day
  larvae  the larval model in 50 scattered climates

It fails if a value is off by more than 3 × rtol, if a compared point is flagged, or if more than one cell in
a thousand is. The oracle's values are kept in results/oracle.
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import jaxseason as js
from benchmarks import aedes_model, crash_equations, crash_oracle, larval_model, quick_oracle
from benchmarks.cases import TIMED_CASES
from benchmarks.references import cached, relative_error

WORST_ALLOWED, FLAGGED_ALLOWED = 3.0, 1e-3
_CODE = "".join(Path(x.__file__).read_text("utf-8") for x in (crash_equations, crash_oracle, quick_oracle))
_AEDES = {name: value for name, value in aedes_model.MODEL.params.items() if name != "temperature"}
_MONTHS = pd.date_range("2001-01", periods=12, freq="MS")


def check_map(options: argparse.Namespace) -> bool:
    climate = js.read_climatology(_data("ncep_air.mon.ltm.nc", "air.mon.ltm.nc"))
    climate = climate.isel(lat=slice(None, None, 12), lon=slice(None, None, 24)) if options.quick else climate
    return all([_check_warming(climate, warming, options) for warming in options.warming])  # noqa: C419


def _check_warming(climate: xr.Dataset, warming: float, options: argparse.Namespace) -> bool:
    name = f"Aedes, {warming:g} °C warmer"
    result = _timed(
        name, lambda: js.r0_map(aedes_model.MODEL, climate, dict(warming=warming), rtol=options.rtol)
    )
    cells = result[["r0", "status"]].to_dataframe()
    flagged = cells.status[cells.status != js.Status.OK].map(lambda code: js.Status(code).name.lower())
    share = len(flagged) / len(cells)
    causes = "".join(f"; {cause} {count}" for cause, count in flagged.value_counts().items())
    print(f"  {len(flagged):,} of {len(cells):,} cells flagged ({share:.3%}){causes}")
    hottest = climate["temperature"].max("month").transpose(*cells.index.names).values.ravel()
    chosen = cells.iloc[_some_cells(hottest, cells.r0.to_numpy(), options.points)]

    def exact(place: tuple[float, float]) -> float:
        months = climate["temperature"].sel(dict(zip(cells.index.names, place, strict=True))).values
        year = js.mean_year(pd.DataFrame(dict(temperature=months), _MONTHS))["temperature"]
        harmonics = float(year.mean), year.amplitude, year.peak
        return _exact(crash_equations.aedes_under_harmonics, *harmonics, _AEDES | dict(warming=warming))

    return (
        _agrees(chosen.assign(exact=list(map(exact, chosen.index))), options.rtol)
        and share <= FLAGGED_ALLOWED
    )


def _some_cells(hottest: np.ndarray, r0: np.ndarray, count: int) -> np.ndarray:
    """Two fifths have the hottest months. Most others have an R0 above 0, which few cells of a globe do."""
    shuffled = np.random.default_rng(0).permutation(len(r0))
    groups = np.argsort(-hottest)[: 2 * count // 5], shuffled[r0[shuffled] == 0][: count // 10]
    return pd.unique(np.concatenate([*groups, shuffled[r0[shuffled] > 0], shuffled]))[:count]


def check_record(options: argparse.Namespace) -> bool:
    first = "2017" if options.quick else "2000"
    record = js.read_climate(_data("ghcnd_mumbai_santacruz.csv")).sel(time=slice(first, "2018"))
    model = js.whole_record(record, aedes_model.MODEL)
    point = _timed(f"Aedes at Mumbai, {first} to 2018", lambda: js.sweep(model, {}, rtol=options.rtol))
    # The days are laid out here anew, so that `whole_record` is checked too.
    days = record["temperature"].to_series().reindex(pd.date_range(first, "2018-12-31"))
    days = days[days.index.strftime("%m-%d") != "02-29"].to_numpy()
    known = np.flatnonzero(np.isfinite(days))
    days = np.interp(np.arange(len(days)), known, days[known], period=len(days))
    exact = _exact(crash_equations.aedes_under_days, days, _AEDES)
    return _agrees(
        pd.DataFrame([dict(r0=point.r0.item(), status=point.status.item(), exact=exact)]), options.rtol
    )


def check_larvae(options: argparse.Namespace) -> bool:
    model, points = larval_model.MODEL, TIMED_CASES["larvae"].scattered(options.points)
    result = _timed("Larvae and adults", lambda: js.sweep(model, points, rtol=options.rtol))
    exact = [_exact(crash_equations.larvae, {**model.params, **row}) for row in points.to_dict("records")]
    return _agrees(points.assign(r0=result.r0.values, status=result.status.values, exact=exact), options.rtol)


def _data(*names: str) -> Path:
    folder = os.environ.get("JAXSEASON_DATA")
    found = [Path(folder, name) for name in names if folder and Path(folder, name).exists()]
    if not found:
        raise SystemExit(f"Set JAXSEASON_DATA to a folder that holds {names[0]}.")
    return found[0]


def _timed(name: str, call: Callable[[], xr.Dataset]) -> xr.Dataset:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=js.ModelWarning):  # the report says as much
        result = call()
    print(f"{name}: {time.process_time() - start:.1f} s of CPU time, with any compiling", flush=True)
    return result


def _exact(equations: Callable[..., crash_oracle.Equations], *arguments: object) -> float:
    key = f"{equations.__name__} {[np.asarray(x).tolist() for x in arguments]} {_CODE}"
    try:
        return cached(key, lambda: crash_oracle.r0(equations(*arguments)))
    except ArithmeticError as error:
        print(f"  The oracle failed: {error}")
        return np.nan


def _agrees(table: pd.DataFrame, rtol: float) -> bool:
    table = table.assign(error=np.array(list(map(relative_error, table.r0, table.exact))) / rtol)
    right, ok = table.error <= WORST_ALLOWED, table[table.status == js.Status.OK]
    print(
        f"  {right.sum()} of {len(table)} agree with the oracle, at R0 from {table.exact.min():.9g} to "
        f"{table.exact.max():.9g}; worst error {ok.error.max():.2g} × rtol",
        flush=True,
    )
    if not right.all():
        print(table[~right].to_string())
    return bool(right.all())


CHECKS = dict(map=check_map, record=check_record, larvae=check_larvae)


def main() -> int:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "python -m benchmarks.real_climates", description=__doc__, formatter_class=layout
    )
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument(
        "--warming", nargs="+", type=float, default=[0.0, 2.0, 4.0], help="of the maps, in °C"
    )
    parser.add_argument("--points", type=int, help="how many to compare (default: 50)")
    parser.add_argument("--rtol", type=float, default=1e-6, help="at least 1e-8, to which the oracle is good")
    parser.add_argument("--quick", action="store_true", help="42 cells, two years, and 5 points of each")
    options = parser.parse_args()
    if options.points is None:
        options.points = 5 if options.quick else 50
    if options.points < 1:
        parser.error("--points takes a count of at least 1")
    failed = [name for name in options.checks if not CHECKS[name](options)]
    print(f"FAILED: {', '.join(failed)}" if failed else "All passed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
