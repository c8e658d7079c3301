"""The distributions of a global study, and the points that it draws from them."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import qmc

from jaxseason._model.arguments import checked_bounds, require_count
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._sensitivity.arguments import require_one_number
from jaxseason._sweep.points import real_numbers, require_room

DESIGNS = ("lhs", "sobol")
Ranges = Mapping[str, Any] | Iterable[str] | None
SPARE_SAMPLES = 4  # beyond one a parameter: the fewest that give a partial correlation an interval


class Samples(NamedTuple):
    table: dict[str, np.ndarray]
    independent: int  # the first so many are fair draws
    record: dict[str, object]  # for the result's attributes
    # Where the parameters are independent: each one's distribution, and each value's place in it.
    laws: tuple[object, ...] = ()
    shares: np.ndarray | None = None


def drawn(laws: Mapping[str, object], design: str, samples: object, seed: int) -> Samples:
    require_count("samples", samples, len(laws) + SPARE_SAMPLES, 2**30)
    require_count("seed", seed, 0, 2**63 - 1)
    size, is_sobol = base_size(design, samples), design == "sobol"  # type: ignore[arg-type]
    require_room(size * (len(laws) + 2 if is_sobol else 1), 80 * (len(laws) + 1), "Use fewer samples.")
    shares = unit_points(design, size, len(laws), seed)
    table = {name: quantile(laws[name], row) for name, row in zip(laws, shares, strict=True)}
    ranges = json.dumps({name: described(law) for name, law in laws.items()})
    record = dict(ranges=ranges, design=design, seed=seed)
    return Samples(table, size * (1 + is_sobol), record, tuple(laws.values()), shares)


def given(
    model: Model | None, draws: pd.DataFrame, ranges: Ranges, params: Params | None, design: str
) -> Samples:
    if ranges is not None:
        raise ModelError("A study takes either ranges or given draws. Leave out one of the two.")
    if design == "sobol":
        raise ModelError(
            "Sobol indices need independent parameters and a design of their own, so given draws have none. "
            "Leave out the design, or give ranges."
        )
    if len(draws) < (fewest := len(draws.columns) + SPARE_SAMPLES):
        raise ModelError(f"A study of these parameters needs at least {fewest} draws, not {len(draws)}.")
    _require_free(model, draws, params, "has draws")
    table = {name: real_numbers(name, draws[name]) for name in draws}
    return Samples(table, len(draws), dict(design="given"))


def _require_free(model: Model | None, names: Iterable[str], params: Params | None, varies: str) -> None:
    for name in names:
        if model is not None:
            require_one_number(model, name, params)
        if name in (params or {}):
            raise ModelError(f"{name} {varies}, and is also fixed. Leave out one of the two.")


def distributions(model: Model | None, ranges: Ranges, params: Params | None) -> dict[str, Any]:
    """Parameter → a SciPy distribution."""
    named = _by_name(model, ranges, params)
    if not named:
        raise ModelError(
            "There is no range to study. Give some, as in dict(beta=(0.1, 0.5)) (--range beta=0.1:0.5)."
        )
    _require_free(model, named, params, "has a range")
    return {
        name: _distribution(name, _own_range(model, name) if x is None else x) for name, x in named.items()
    }


def _by_name(model: Model | None, ranges: Any, params: Params | None) -> dict[str, Any]:
    if ranges is None:
        about = {} if model is None else model.about
        return {name: None for name, x in about.items() if x.range and name not in (params or {})}
    names = [ranges] if isinstance(ranges, str) else ranges
    if not (isinstance(names, Iterable) and all(isinstance(name, str) for name in names)):
        raise ModelError("ranges must be a dict of name → (low, high) or distribution, or a list of names.")
    return dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)


def _own_range(model: Model | None, name: str) -> tuple[float, float]:
    about = None if model is None else model.about.get(name)
    if about is None or about.range is None:
        raise ModelError(f"No range is known for {name!r}. Give its lowest and highest value.")
    return about.range


def _distribution(name: str, given: Any) -> Any:
    if not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        low, high = checked_bounds(name, given)
        return stats.uniform(low, high - low)
    try:
        middle = quantile(given, np.array(0.5))
    except TypeError:
        middle = np.array(np.nan)
    if middle.ndim or not np.isfinite(middle):
        raise ModelError(
            f"The distribution of {name!r} has no median. Give it parameters, as in norm(3, 0.5)."
        )
    return given


def quantile(distribution: Any, shares: np.ndarray) -> np.ndarray:
    return np.asarray((getattr(distribution, "ppf", None) or distribution.icdf)(shares), float)


def described(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(distribution)
    given = [*map(str, distribution.args), *(f"{key}={x}" for key, x in distribution.kwds.items())]
    return f"{distribution.dist.name}({', '.join(given)})"


def base_size(design: str, samples: int) -> int:
    """A Sobol sequence is balanced only at powers of two."""
    return 2 ** (int(samples) - 1).bit_length() if design == "sobol" else int(samples)


def unit_points(design: str, size: int, dimensions: int, seed: int) -> np.ndarray:
    """[dimensions, points] in the open unit cube.

    For Sobol indices they are Saltelli's blocks: A, B, and then A with each row in turn taken from B.
    """
    if design == "lhs":
        return _inside(qmc.LatinHypercube(dimensions, rng=seed).random(size).T)
    a, b = np.split(_inside(qmc.Sobol(2 * dimensions, bits=53, rng=seed).random(size).T), 2)
    return np.hstack([a, b, *(np.where(row[:, None], b, a) for row in np.eye(dimensions, dtype=bool))])


def _inside(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points).clip(1e-16, 1 - 1e-16)
