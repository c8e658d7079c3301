"""Seeded random models, spelt at random, against an independent oracle.

It fails if a point with status ok is off by more than 3 × rtol, if an elasticity is off by more than 1e-4 of
the largest, or if under 99 % of the points are ok and have a gradient. The oracle's values are kept in
results/oracle. With --orbits, the models are those of `random_orbits`, of which 97 % must be ok.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import jaxseason as js
from benchmarks import random_grids, random_orbits, random_references, random_spellings
from benchmarks.random_spellings import Choice
from benchmarks.random_systems import Structure
from benchmarks.random_thermal import Thermal
from benchmarks.references import RESULTS, relative_error
from jaxseason._sweep.points import Points, SweptColumn

WORST_ALLOWED, WORST_ELASTICITY, OK_SHARE_NEEDED = 3.0, 1e-4, 0.99
_BLOCK = 16  # narrow blocks compile soonest
_MODELS_OF_A_KIND = 50
_MOST_ROWS_PRINTED = 20


class Family(NamedTuple):
    """Models that share one compilation."""

    structure: Structure | Thermal
    call: Literal["single", "sweep"]
    models: int
    declared: bool = False


FAMILIES = (  # smaller where each model is slow
    Family(Structure(1, "crash", ("root",)), "sweep", 150),
    Family(Structure(1, "births", ("windows", "steps")), "sweep", 300),
    Family(Structure(1, "capped", ("kink",)), "sweep", 150),
    Family(Structure(2, "logistic", ("windows",), stiff=True), "sweep", 100, declared=True),
    Family(Structure(2, "clipped", ("ramps",)), "sweep", 150),
    Family(Structure(3, "closed", ("windows",)), "sweep", 350),
    Family(Structure(3, "constant", ("kink",)), "single", 350),
    Family(Structure(4, "larval"), "sweep", 400),
    Family(Structure(8, "births", stiff=True), "sweep", 50),
    Family(Thermal(larvae=False), "sweep", 60),
    Family(Thermal(larvae=True), "sweep", 60),
)


def compare(family: Family, choice: Choice, seeds: Sequence[int], rtol: float = 1e-6) -> pd.DataFrame:
    """A row for each seed: `r0`, `exact`, `status`, `error` / rtol, and the worst `elasticity_error`.

    R0 is computed with gradients and without, since they take different paths. The worse of the two counts.
    """
    structure, rows = family.structure, []
    draws = [structure.draw(seed) for seed in seeds]
    model = random_spellings.model(structure, choice, family.declared)
    with warnings.catch_warnings(action="ignore", category=js.ModelWarning):  # the table says as much
        plain, found = (_computed(family, model, draws, rtol, wrt) for wrt in ((), structure.wrt))
    for seed, params, alone, point in zip(seeds, draws, plain, found, strict=True):
        rows.append(
            dict(seed=seed) | _judged(alone, point, *random_references.exact(structure, params), rtol)
        )
    return pd.DataFrame(rows)


def _judged(
    alone: xr.Dataset, point: xr.Dataset, exact: float, elasticities: np.ndarray, rtol: float
) -> dict:
    status = js.Status(max(alone.status.item(), point.status.item())).name.lower()
    errors = [relative_error(x.r0.item(), exact) for x in (alone, point) if x.status == js.Status.OK]
    if np.isnan(exact):
        status, errors = f"{status}, but the oracle failed", []
    # Where R0 is 0 it has no elasticities, and stays 0 nearby.
    misses = abs(point.elasticity - elasticities) / abs(elasticities).max() if exact else abs(point.gradient)
    return dict(
        r0=alone.r0.item(),
        exact=exact,
        status=status,
        error=np.max([0.0, *errors]) / rtol,
        elasticity_error=misses.values.max(),
        wrt=point.wrt.values[misses.values.argmax()],
    )


def _computed(
    family: Family, model: js.Model, draws: list[dict], rtol: float, wrt: Sequence[str]
) -> list[xr.Dataset]:
    if family.call == "single":
        return [js.sweep(model, {}, params, gradients=wrt, rtol=rtol) for params in draws]
    found = js.sweep(model, _scattered(draws), gradients=wrt, rtol=rtol, block=_BLOCK)
    return [found.isel(seed=k) for k in range(len(draws))]


def _scattered(draws: list[dict]) -> Points:
    """A table cannot hold arrays, so this goes below the public interface."""
    columns = {
        name: SweptColumn(("seed",), np.array([params[name] for params in draws])) for name in draws[0]
    }
    return Points(dict(seed=len(draws)), columns, {})


def passes(table: pd.DataFrame, share_needed: float = OK_SHARE_NEEDED) -> bool:
    # A gradient that is NaN comes with a warning, so it counts as a flag.
    ok = (table.status == "ok") & pd.notna(table.get("elasticity_error", 0))
    # A point that is flagged on only one of its paths must still be right on the other.
    return bool(
        ok.mean() >= share_needed and _is_right(table[ok]).all() and not (table.error > WORST_ALLOWED).any()
    )


def _is_right(table: pd.DataFrame) -> pd.Series:
    return (table.error <= WORST_ALLOWED) & (table.get("elasticity_error", 0) <= WORST_ELASTICITY)


def _summary(table: pd.DataFrame) -> str:
    ok = table[table.status == "ok"]
    text = (
        f"{len(ok)} of {len(table)} ok ({len(ok) / len(table):.1%}), worst error {ok.error.max():.2g} × rtol"
    )
    if "elasticity_error" in table:
        errors = ok.elasticity_error
        text += f", worst elasticity {errors.max():.2g} of the largest, {errors.isna().sum()} NaN gradients"
    return text


def _check(
    name: str,
    families: Mapping[int, object],
    table_of: Callable[[int], pd.DataFrame],
    share_needed: float = OK_SHARE_NEEDED,
) -> bool:
    tables = []
    for index in families:
        start = time.process_time()
        tables.append(table_of(index).assign(family=index))
        seconds = time.process_time() - start
        print(f"{index:2} {families[index]}: {_summary(tables[-1])}; {seconds:.0f} s", flush=True)
    table = pd.concat(tables)
    table.to_csv(RESULTS / f"random_{name}.csv", index=False)
    if len(bad := table[(table.status != "ok") | ~_is_right(table)]):
        worst = bad.sort_values("error", ascending=False)[:_MOST_ROWS_PRINTED]
        print(worst.drop(columns="spelling", errors="ignore").to_string(index=False))
    passed = passes(table, share_needed)
    print(f"The {name} {'passed' if passed else 'FAILED'}: {_summary(table)}")
    return passed


def _check_orbits(options: argparse.Namespace) -> bool:
    def table_of(index: int) -> pd.DataFrame:
        kind, seeds = random_orbits.KINDS[index], range(options.seeds or _MODELS_OF_A_KIND)
        if options.grids:
            return pd.concat(random_orbits.on_a_grid(kind, seed, options.rtol) for seed in seeds)
        return random_orbits.single_points(kind, seeds, options.rtol)

    kinds = {k: random_orbits.KINDS[k].name for k in options.families or range(len(random_orbits.KINDS))}
    return _check(
        "orbit_grids" if options.grids else "orbits", kinds, table_of, random_orbits.OK_SHARE_NEEDED
    )


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.random_models", description=__doc__)
    parser.add_argument("--seeds", type=int, help="models of each family (default: 2,120 in all)")
    parser.add_argument("--families", type=int, nargs="+", metavar="INDEX")
    parser.add_argument(
        "--orbits", action="store_true", help="features in a compartment, and rival attractors"
    )
    parser.add_argument("--spelling", type=int, default=0, help="another seed spells the same models anew")
    parser.add_argument("--rtol", type=float, default=1e-6, help="at least 1e-8, to which the oracle is good")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--grids", action="store_true", help="instead, a grid over each of a few --seeds")
    instead.add_argument(
        "--oracles", action="store_true", help="instead, the oracle against LSODA, on a few --seeds"
    )
    options = parser.parse_args()
    if not set(options.families or ()) <= set(
        every := range(len(random_orbits.KINDS if options.orbits else FAMILIES))
    ):
        parser.error(f"the families are 0 to {every[-1]}")
    if options.orbits:
        return int(not _check_orbits(options))
    choices = random_spellings.choices([family.structure for family in FAMILIES], options.spelling)
    seeds, rtol = [range(options.seeds or family.models) for family in FAMILIES], options.rtol

    def models(index: int) -> pd.DataFrame:
        return compare(FAMILIES[index], choices[index], seeds[index], rtol).assign(
            spelling=str(choices[index])
        )

    def grids(index: int) -> pd.DataFrame:
        structure, *_, declared = FAMILIES[index]
        model = random_spellings.model(structure, choices[index], declared)
        return pd.concat(random_grids.compare(structure, model, seed, rtol) for seed in seeds[index])

    def oracles(index: int) -> pd.DataFrame:
        return pd.DataFrame(
            random_references.compare(FAMILIES[index].structure, seed, rtol) for seed in seeds[index]
        )

    check = grids if options.grids else oracles if options.oracles else models
    families = {k: FAMILIES[k].structure for k in options.families or every}
    if options.oracles:
        families = {k: structure for k, structure in families.items() if isinstance(structure, Structure)}
        if not families:
            parser.error("--oracles leaves out the thermal families, whose crashes plain LSODA cannot follow")
    return int(not _check(check.__name__, families, check))


if __name__ == "__main__":
    sys.exit(main())
