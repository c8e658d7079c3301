"""The right R0 and elasticities of a random model, and a check of those by LSODA."""

import functools
import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike
from scipy.integrate import OdeSolution, solve_ivp
from scipy.optimize import root

from benchmarks import crash_equations, crash_oracle, oracle, quick_oracle, random_systems, random_thermal
from benchmarks.random_systems import ORBITS, PERIOD, Structure
from benchmarks.random_thermal import Thermal
from benchmarks.references import cached, relative_error

_CODE = {
    kind: "".join(Path(module.__file__).read_text("utf-8") for module in sources)
    for kind, sources in [
        (Structure, (quick_oracle, random_systems)),
        (Thermal, (quick_oracle, crash_oracle, crash_equations, random_thermal)),
    ]
}
_BURN_IN, _NUDGE = 20, 1e-3


def exact(structure: Structure | Thermal, params: Mapping[str, ArrayLike]) -> tuple[float, np.ndarray]:
    """NaN where the oracle fails its own check."""

    def solve() -> tuple[float, list[float]]:
        thermal = isinstance(structure, Thermal)
        family, solver = (random_thermal, crash_oracle) if thermal else (random_systems, quick_oracle)
        equations = functools.partial(family.equations, structure)
        try:
            return solver.r0_and_elasticities(equations, params, structure.wrt)
        except ArithmeticError:
            return np.nan, [np.nan] * len(structure.wrt)

    key = f"{structure} {[np.asarray(x).tolist() for x in params.values()]} {_CODE[type(structure)]}"
    r0, elasticities = cached(key, solve)
    return r0, np.array(elasticities)


def compare(structure: Structure, seed: int, rtol: float) -> dict[str, float | str]:
    """As a row of `random_models.compare`. The elasticities are checked in one random direction."""
    params = random_systems.draw(structure, seed)
    (value, elasticities), slow = exact(structure, params), _by_lsoda(structure, params)
    row = dict(seed=seed, r0=value, exact=slow, status="ok", error=relative_error(value, slow) / rtol)
    if not slow:
        return row | dict(elasticity_error=0.0)
    signs = np.random.default_rng(seed).choice([-1, 1], len(elasticities))

    def nudged(step: float) -> float:
        moved = {name: params[name] * np.exp(x) for name, x in zip(structure.wrt, step * signs, strict=True)}
        return np.log(_by_lsoda(structure, params | moved))

    slope = (nudged(_NUDGE) - nudged(-_NUDGE)) / (2 * _NUDGE)
    return row | dict(elasticity_error=abs(slope - signs @ elasticities) / abs(elasticities).max())


def _by_lsoda(structure: Structure, params: Mapping[str, ArrayLike]) -> float:
    """The orbit is the one that attracts the model's own initial state. Step control finds its kinks."""
    equations = random_systems.equations(structure, params)
    edges = np.sort([0.0, *equations.edges % PERIOD, PERIOD])

    def rates(t: float, y: np.ndarray, opening: float, closing: float) -> np.ndarray:
        return equations.rates(np.array(min(max(t, opening + 1e-11), closing - 1e-11)), y)

    def year(y: np.ndarray, rtol: float) -> list[OdeSolution]:
        paths = []
        for piece in itertools.pairwise(edges):
            options = dict(args=piece, rtol=rtol, atol=1e-200, dense_output=True)
            paths.append(solve_ivp(rates, piece, y, "DOP853", **options).sol)
            y = paths[-1](piece[1])
        return paths

    y = np.array(list(ORBITS[structure.orbit].state.values())[: len(equations.start)]) + 1e-6
    for _ in range(_BURN_IN):
        before, y = y, year(y, 1e-5)[-1](PERIOD)
        if np.allclose(y, before, 0.01, 0):
            break
    else:
        if (y < before).all():
            return 0.0
    found = root(lambda x: np.log(year(np.exp(x), 1e-12)[-1](PERIOD)) - x, np.log(y), tol=1e-10)
    paths = year(np.exp(found.x), 1e-12)

    def matrices(t: float) -> tuple[np.ndarray, np.ndarray]:
        return equations.matrices(np.array(t), paths[edges.searchsorted(t, "right") - 1](t))

    return oracle.r0_of_pair(matrices, PERIOD, edges)
