"""Tight, independent values of R0 for the catalogue's models: the hand-linearised equations in the oracle."""

import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import jaxseason as js
from benchmarks import equations, oracle
from benchmarks.cases import CHECKED_SIDE, Case, each_point

RESULTS = Path(__file__).parent / "results"


def exact_r0(model: equations.Equations, params: dict[str, Any], jumps: Iterable[float] = ()) -> float:
    """R0 to 1e-9. It is 0 where the mosquitoes or rodents die out."""
    p, xp, jumps = SimpleNamespace(**params), equations.SCALARS, list(jumps)
    if model.orbit is None:
        return oracle.r0_of_pair(lambda t: model.linearised(t, None, p, xp), model.period(p), jumps)
    z = oracle.periodic_solution(lambda t: model.orbit(t, p, xp), model.period(p), jumps)
    if z is None:
        return 0.0
    return oracle.r0_of_pair(lambda t: model.linearised(t, z(t), p, xp), model.period(p), jumps)


def thermal_r0(temperature: Callable[[float], float], jumps: Iterable[float] = (), **params: float) -> float:
    """R0 of malaria_thermal:logistic under `temperature(t)`, in °C on day t, to check the cells of a map."""
    values = {**js.catalogue.load("malaria_thermal", "logistic").params, **params}
    values["temperature"] = lambda t: float(temperature(t))
    return exact_r0(equations.EQUATIONS["malaria_thermal"], values, jumps)


def checked_values(case: Case) -> np.ndarray:
    """R0 at the points of a case on which errors are measured."""
    points = list(each_point(case.points(CHECKED_SIDE)))
    key = repr(points) + Path(equations.__file__).read_text("utf-8")
    return np.array(cached(key, lambda: [exact_r0(case.equations, point) for point in points]))


def relative_error(value: float, exact: float) -> float:
    return abs(value / exact - 1) if exact else (0.0 if value == 0 else np.inf)


def cached(key: str, compute: Callable[[], Any]) -> Any:
    """`compute()`, kept on disk for as long as `key` and the oracle's code stay the same."""
    digest = hashlib.sha256(key.encode() + Path(oracle.__file__).read_bytes()).hexdigest()
    path = RESULTS / "oracle" / f"{digest[:24]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(compute()))
        draft.replace(path)
    return json.loads(path.read_text())
