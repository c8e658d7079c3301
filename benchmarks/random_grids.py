"""A small grid over a random model, where a sweep leans on neighbours, against points that have none."""

import warnings

import numpy as np
import pandas as pd

import jaxseason as js
from benchmarks import random_references
from benchmarks.random_systems import Structure
from benchmarks.random_thermal import Thermal
from benchmarks.references import relative_error

AXES = dict(loss=np.linspace(1, 5, 46), swing=np.linspace(0, 1, 46))  # just enough to use neighbours
_ORACLE_POINTS = 3
_TIGHTER, _TIGHTEST = 1e-2, 1e-10


def compare(structure: Structure | Thermal, model: js.Model, seed: int, rtol: float = 1e-6) -> pd.DataFrame:
    """As `random_models.compare`: a row for each point `against` a scattered table, and a few the oracle."""
    params = structure.draw(seed)
    with warnings.catch_warnings(action="ignore", category=js.ModelWarning):
        grid = js.sweep(model, AXES, params, rtol=rtol)
        # Shuffled, so that no row lies beside its neighbours.
        points = grid[["r0", "status"]].to_dataframe().reset_index().sample(frac=1, random_state=seed)
        tight = js.sweep(model, points[list(AXES)], params, rtol=max(rtol * _TIGHTER, _TIGHTEST))
    points["status"] = [js.Status(code).name.lower() for code in points["status"]]
    every = points.assign(exact=tight["r0"].values, against="table")
    every.loc[every.exact.isna() & (every.status == "ok"), "status"] = "unchecked: the table's is flagged"
    few = points[:_ORACLE_POINTS].assign(against="oracle")
    rows = few[list(AXES)].to_dict("records")
    few["exact"] = [random_references.exact(structure, params | row)[0] for row in rows]
    table = pd.concat([every, few]).assign(seed=seed)
    errors = np.array(list(map(relative_error, table.r0, table.exact)))
    return table.assign(error=np.where(table.status == "ok", errors / rtol, 0.0))
