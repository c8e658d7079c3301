"""The measurements that a worker makes. Times are wall-clock, and warm unless they say otherwise."""

import functools
import importlib
import importlib.metadata
import platform
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import psutil

import jaxseason as js
from benchmarks.cases import CASES, CHECKED_SIDE, GRID_SIDE, Case
from benchmarks.peers import Solver, UnavailableError
from benchmarks.references import checked_values

TARGET_ERROR = 1e-6
_COMPILING = ("plain_jax", "differentiated_collocation")
_SIDES = (4, 8, 16, 32, 64, 128)


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    libraries = ("jax", "jaxlib", "diffrax", "numpy", "scipy")
    return dict(
        processor=names[0] if names else platform.processor(),
        system=f"{platform.system()} {platform.machine()}",
        memory_gib=round(psutil.virtual_memory().total / 2**30),
        device=jax.devices()[0].device_kind,
        versions=dict(python=platform.python_version(), jaxseason=js.__version__)
        | {name: importlib.metadata.version(name) for name in libraries},
    )


def product(case: str, seconds: float, curve: bool = False, side: int = GRID_SIDE) -> dict[str, Any]:
    """js.sweep on a grid that holds the checked points. `curve` adds other grid sizes and tolerances."""
    chosen, model = CASES[case], CASES[case].model()

    def at(rtol: float) -> dict[str, Any]:
        sweep = functools.partial(js.sweep, model, chosen.grid(side), rtol=rtol)
        first_call, result = _timed(sweep)
        checked = result.r0.sel(chosen.subgrid(CHECKED_SIDE), method="nearest", tolerance=1e-12)
        error = _errors(checked.transpose(*chosen.axes).values.ravel(), checked_values(chosen)).max()
        rate, flagged = result.r0.size / _best_time(sweep, seconds), int((result.status != 0).sum())
        return dict(setting=rtol, rate=rate, error=error, flagged=flagged, first_call_seconds=first_call)

    def rate_on(side: int) -> tuple[int, float]:
        js.sweep(model, chosen.grid(side))
        return side**2, side**2 / _best_time(lambda: js.sweep(model, chosen.grid(side)), seconds / 4)

    result = at(TARGET_ERROR)
    if curve:
        result["by_size"] = [*map(rate_on, _SIDES), (side**2, result["rate"])]
        result["by_setting"] = [at(1e-3), dict(result), at(1e-9)]
    return result


def scattered(case: str, seconds: float) -> dict[str, float]:
    """js.sweep on a table of points, in which it can use no neighbours. The checked points come first."""
    chosen, exact = CASES[case], checked_values(CASES[case])
    checked = pd.DataFrame({name: chosen.points(CHECKED_SIDE)[name] for name in chosen.axes})
    table = pd.concat([checked, chosen.scattered(chosen.side**2 - len(checked))], ignore_index=True)
    sweep = functools.partial(js.sweep, chosen.model(), table)
    result = sweep()
    return dict(
        setting=TARGET_ERROR,
        rate=len(table) / _best_time(sweep, seconds),
        error=_errors(result.r0.values[: len(exact)], exact).max(),
        flagged=int((result.status != 0).sum()),
    )


def peer(case: str, name: str, seconds: float, curve: bool = False) -> dict[str, Any]:
    return peer_on(CASES[case], checked_values(CASES[case]), name, seconds, curve)


def peer_on(
    chosen: Case, exact: np.ndarray, name: str, seconds: float, curve: bool = False
) -> dict[str, Any]:
    """A peer at its cheapest setting that reaches the target error, and at its best batch size."""
    module = importlib.import_module(f"benchmarks.peers.{name}")
    try:
        setting, solve, error = _cheapest(module, chosen, exact)
    except UnavailableError as reason:
        return dict(skipped=str(reason))
    rates = _rates_by_side(solve, chosen, seconds, compiles=name in _COMPILING)
    side = max(rates, key=rates.__getitem__)
    result = dict(setting=setting, rate=rates[side], error=error)
    if curve:
        others = (
            [] if name == "plain_jax" else _neighbours(module.SETTINGS, setting)
        )  # bisection sets its error
        result["by_setting"] = [_trial(module.solver(chosen, s), chosen, side) for s in others] or [
            dict(result)
        ]
        result["by_size"] = [(side**2, rate) for side, rate in rates.items()]
    return result


def gradients(case: str, seconds: float) -> dict[str, Any]:
    """Points a second without gradients, and with all of them."""
    model, grid, rates = CASES[case].model(), CASES[case].grid(GRID_SIDE), {}
    for label, wanted in dict(values=(), gradients="all").items():
        sweep = functools.partial(js.sweep, model, grid, gradients=wanted)
        result = sweep()
        rates[label] = result.r0.size / _best_time(sweep, seconds)
    return rates | dict(parameters=result.sizes["wrt"], flagged=int((result.status != 0).sum()))


def scale(case: str, sides: list[int]) -> dict[str, Any]:
    """The time a point and the peak resident memory, on a small grid and then on a large one."""
    chosen, model, runs = CASES[case], CASES[case].model(), []
    js.sweep(model, chosen.grid(sides[0]))
    for side in sides:
        sweep = functools.partial(js.sweep, model, chosen.grid(side))
        peak, (seconds, result) = _peak_memory(functools.partial(_timed, sweep))
        runs.append(dict(points=side**2, rate=side**2 / seconds, peak_bytes=peak, result_bytes=result.nbytes))
        del result
    return dict(small=runs[0], large=runs[-1])


def _cheapest(module: Any, case: Case, exact: np.ndarray) -> tuple[Any, Solver, float]:
    points, worst = case.points(CHECKED_SIDE), None
    for setting in module.SETTINGS:
        solve = module.solver(case, setting)
        if worst is not None:  # the point that failed last is the quickest way to fail again
            one = {name: value[[worst]] if np.ndim(value) else value for name, value in points.items()}
            if _attempt(solve, one, exact[[worst]])[0] > TARGET_ERROR:
                continue
        errors = _attempt(solve, points, exact)
        if errors.max() <= TARGET_ERROR:
            return setting, solve, errors.max()
        worst = errors.argmax()
    raise UnavailableError(f"no setting up to {setting} reaches {TARGET_ERROR:g}")


def _attempt(solve: Solver, points: dict[str, Any], exact: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return _errors(solve(points), exact)
    except (ValueError, ArithmeticError):  # too coarse a setting can lose the root
        return np.full(len(exact), np.inf)


def _errors(values: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), abs(values / exact - 1), np.inf)


def _rates_by_side(solve: Solver, case: Case, seconds: float, compiles: bool) -> dict[int, float]:
    """Larger batches are tried for as long as they are quick, or still pay well, as they do on a GPU."""
    rates: dict[int, float] = {}
    for side in _SIDES:
        slow = bool(rates) and side**2 / max(rates.values()) > seconds
        paying = compiles and rates.get(side // 2, 0) > 1.2 * rates.get(side // 4, 0)
        if side > case.side or (slow and not paying):
            break
        run = functools.partial(solve, case.points(side))
        if compiles and side != CHECKED_SIDE:
            run()
        rates[side] = side**2 / _best_time(run, seconds / 4)
    return rates


def _neighbours(settings: tuple, chosen: Any) -> list:
    rank = settings.index(chosen) + 1
    ranks = np.clip(np.round(rank * np.array([1 / 3, 1 / 2, 1, 3 / 2, 2, 3])), 1, len(settings))
    return [settings[rank - 1] for rank in np.unique(ranks).astype(int)]


def _trial(solve: Solver, case: Case, side: int) -> dict[str, float]:
    error = _attempt(solve, case.points(CHECKED_SIDE), checked_values(case)).max()
    if not np.isfinite(error):
        return dict(rate=np.nan, error=error)
    return dict(rate=side**2 / _best_time(functools.partial(solve, case.points(side)), 0.1), error=error)


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _best_time(function: Callable[[], Any], seconds: float) -> float:
    """The shortest of as many runs as start within `seconds`."""
    times = [_timed(function)[0]]
    while sum(times) < seconds:
        times.append(_timed(function)[0])
    return min(times)


def _peak_memory(function: Callable[[], Any]) -> tuple[int, Any]:
    """Sampled, because the system's own high-water mark would show the compiler's peak."""
    process, done, sizes = psutil.Process(), threading.Event(), []

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result = function()
    done.set()
    return max([*sizes, process.memory_info().rss]), result
