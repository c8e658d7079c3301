"""Small grids over a random model, where a sweep may lean on neighbours, against points that have none."""

import dataclasses
import functools
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

import jaxseason as js
from benchmarks import random_systems
from benchmarks.random_systems import Structure
from benchmarks.references import cached, relative_error

# `loss` multiplies the first compartment's exits, but not its transfers, and can change the dominant strain.
# `swing` scales the depth of every season.
AXES = dict(loss=(1.0, 5.0), swing=(0.0, 1.0))
_ORACLE_POINTS = 3
_TIGHTER, _TIGHTEST = 1e-3, 1e-10


def compare(
    structure: Structure, seeds: Iterable[int], sides: Iterable[int], rtol: float = 1e-6
) -> pd.DataFrame:
    """As `random_models.compare`: a row for each point `against` a scattered table, and a few the oracle."""
    model, sides = _model(structure), list(sides)
    tables = [_one_grid(structure, model, seed, side, rtol) for seed in seeds for side in sides]
    return pd.concat(tables, ignore_index=True).assign(**dataclasses.asdict(structure))


def _one_grid(structure: Structure, model: js.Model, seed: int, side: int, rtol: float) -> pd.DataFrame:
    params = random_systems.draw(structure, seed)
    grid = js.sweep(model, {name: np.linspace(*ends, side) for name, ends in AXES.items()}, params, rtol=rtol)
    # Shuffled, so that no row lies beside its neighbours.
    points = grid[["r0", "status"]].to_dataframe().reset_index().sample(frac=1, random_state=seed)
    points["status"] = [js.Status(code).name.lower() for code in points["status"]]
    tight = js.sweep(model, points[list(AXES)], params, rtol=max(rtol * _TIGHTER, _TIGHTEST))
    every = points.assign(exact=tight["r0"].values, against="table")
    every.loc[every.exact.isna() & (every.status == "ok"), "status"] = "unchecked: the table's is flagged"
    few = points[:_ORACLE_POINTS].assign(against="oracle")
    few["exact"] = [_exact_r0(structure, seed, row.loss, row.swing) for row in few.itertuples()]
    table = pd.concat([every, few]).assign(seed=seed, side=side)
    return table.assign(error=np.array(list(map(relative_error, table.r0, table.exact))) / rtol)


def _varied(params: dict[str, ArrayLike], loss: ArrayLike, swing: ArrayLike) -> dict[str, ArrayLike]:
    factors = 1 + (loss - 1) * (np.arange(len(params["exits"])) == 0)
    return params | dict(exits=params["exits"] * factors, depth=params["depth"] * swing)


def _model(structure: Structure) -> js.Model:
    plain = random_systems.model(structure)

    def field(t: Array, y: SimpleNamespace, p: SimpleNamespace) -> tuple[dict, dict]:
        params = _varied({name: getattr(p, name) for name in plain.params}, p.loss, p.swing)
        return plain.field(t, y, SimpleNamespace(**params))

    return dataclasses.replace(plain, field=field, params={**plain.params, **dict.fromkeys(AXES, 1.0)})


def _exact_r0(structure: Structure, seed: int, loss: float, swing: float) -> float:
    code = "".join(Path(file).read_text("utf-8") for file in (random_systems.__file__, __file__))
    params = _varied(random_systems.draw(structure, seed), loss, swing)
    solve = functools.partial(random_systems.oracle_r0, structure, params)
    return cached(f"{structure} {seed} {loss} {swing} {code}", solve)
