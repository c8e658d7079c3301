"""Seeded random models, against the SciPy oracle.

It fails if a point with status ok is off by more than 3 × rtol, or if under 99 % of the points are ok.
--grids also sweeps small grids over each structure, and holds them to the same two conditions.
"""

import argparse
import dataclasses
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from benchmarks import random_grids, random_systems
from benchmarks.random_systems import STRUCTURES, Structure
from benchmarks.references import RESULTS, cached, relative_error

WORST_ALLOWED, OK_SHARE_NEEDED = 3.0, 0.99
_GRID_SIDES = (9, 33)
_MOST_ROWS_PRINTED = 60


def compare(structure: Structure, seeds: Iterable[int], rtol: float = 1e-6) -> pd.DataFrame:
    """A row for each seed: `r0`, `exact`, `status` ("ok" or the reason why not), and `error` / rtol."""
    model, rows = random_systems.model(structure), []
    for seed in seeds:
        params, exact = random_systems.draw(structure, seed), exact_r0(structure, seed)
        value, status = _r0_or_reason(model, params, rtol)
        error = relative_error(value, exact)
        rows.append(dict(seed=seed, r0=value, exact=exact, status=status, error=error / rtol))
    return pd.DataFrame(rows).assign(**dataclasses.asdict(structure))


def exact_r0(structure: Structure, seed: int) -> float:
    key = f"{structure} {seed} {Path(random_systems.__file__).read_text('utf-8')}"
    return cached(key, lambda: random_systems.oracle_r0(structure, random_systems.draw(structure, seed)))


def passes(table: pd.DataFrame) -> bool:
    ok = table.status == "ok"
    return bool(ok.mean() >= OK_SHARE_NEEDED and (table.error[ok] <= WORST_ALLOWED).all())


def _r0_or_reason(model: js.Model, params: dict, rtol: float) -> tuple[float, str]:
    try:
        return float(js.r0(model, params, rtol=rtol)), "ok"
    except js.ModelError as error:
        return np.nan, str(error).partition(". ")[0]


def _summary(table: pd.DataFrame) -> str:
    ok = table.status == "ok"
    return f"{ok.sum()} of {len(table)} ok ({ok.mean():.1%}), worst error {table.error[ok].max():.2g} × rtol"


def _check(name: str, structures: Iterable[int], table_of: Callable[[Structure], pd.DataFrame]) -> bool:
    tables = []
    for index in structures:
        tables.append(table_of(STRUCTURES[index]))
        print(f"{index:2} {STRUCTURES[index]}: {_summary(tables[-1])}", flush=True)
    table = pd.concat(tables)
    table.to_csv(RESULTS / f"random_{name}.csv", index=False)
    if len(bad := table[(table.status != "ok") | ~(table.error <= WORST_ALLOWED)]):
        print(bad.sort_values("error", ascending=False)[:_MOST_ROWS_PRINTED].to_string(index=False))
    print(f"The {name} {'passed' if passes(table) else 'FAILED'}: {_summary(table)}")
    return passes(table)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.random_models", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="models of each structure (default: 20)")
    every = range(len(STRUCTURES))
    parser.add_argument("--structures", type=int, nargs="+", choices=every, default=every, metavar="INDEX")
    parser.add_argument("--rtol", type=float, default=1e-6, help="at least 1e-8: the oracle is good to 1e-9")
    parser.add_argument("--grids", type=int, nargs="*", metavar="SIDE", help="their sides (default: 9 33)")
    parser.add_argument("--grid-seeds", type=int, default=4, help="models for the grids (default: 4)")
    options = parser.parse_args()
    checks = dict(models=lambda structure: compare(structure, range(options.seeds), options.rtol))
    if options.grids is not None:
        seeds, sides = range(options.grid_seeds), options.grids or _GRID_SIDES
        checks["grids"] = lambda structure: random_grids.compare(structure, seeds, sides, options.rtol)
    verdicts = [_check(name, options.structures, table_of) for name, table_of in checks.items()]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
