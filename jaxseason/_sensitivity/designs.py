"""The distributions of a global study, and the points that it draws from them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.stats import qmc

from jaxseason._model.arguments import checked_bounds
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._sensitivity.arguments import require_one_number

DESIGNS = ("lhs", "sobol")
Ranges = Mapping[str, Any] | Iterable[str] | None


def distributions(model: Model | None, ranges: Ranges, params: Params | None) -> dict[str, Any]:
    """Parameter → a SciPy distribution."""
    given = _by_name(model, ranges, params)
    if not given:
        raise ModelError(
            "There is no range to study. Give some, as in dict(beta=(0.1, 0.5)) (--range beta=0.1:0.5)."
        )
    for name in given:
        if model is not None:
            require_one_number(model, name, params)
        if name in (params or {}):
            raise ModelError(f"{name} has a range, and is also fixed. Leave out one of the two.")
    return {
        name: _distribution(name, _own_range(model, name) if x is None else x) for name, x in given.items()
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
