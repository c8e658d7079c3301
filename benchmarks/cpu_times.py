"""A worker's side of the comparison of revisions: CPU times, through the public interface alone.

Little is imported at the top, since a fresh process is timed from its start.
"""

import dataclasses
import functools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import numpy as np

import jaxseason as js
from benchmarks.cases import TIMED_CASES
from benchmarks.workloads import Workload

if TYPE_CHECKING:
    import xarray as xr

_WARM_UP_SIDE = 17  # more than one block
_COMPILED = "/jax/core/compile/backend_compile_duration"
_MAP_FILES = ("air.mon.ltm.nc", "ncep_air.mon.ltm.nc")


class Timing(TypedDict, total=False):
    seconds: float
    points: int
    flagged: int
    values: str  # an .npz file with `r0`, and `elasticity` if there is one
    parts: dict[str, float]
    skipped: str
    failed: str


def measure(fields: dict, file: str, seconds: float, warm_in_full: bool) -> Timing:
    work = Workload(**fields)
    if work.is_cold:
        return dict(first_calls=_first_calls, demo=_demo)[work.kind](work, Path(file))
    if work.kind in ("map", "band") and map_file() is None:
        return Timing(skipped=f"set JAXSEASON_DATA to a folder that holds {_MAP_FILES[0]}")
    _warm_up(work if warm_in_full else work.thinned(_WARM_UP_SIDE))
    return _warm(_call(work), seconds, Path(file))


@functools.cache
def _warm_up(work: Workload) -> None:
    _call(work)()


def _first_calls(work: Workload, file: Path) -> Timing:
    case = TIMED_CASES[work.case]
    model = case.model()
    others = dataclasses.replace(case, axes=dict(density=(0.5, 4.0), gamma=(0.1, 0.3)))
    calls = {
        "r0": lambda: js.r0(model),
        "sweep": lambda: js.sweep(model, others.grid(work.side)),
        "elasticities": lambda: js.elasticities(model),
        "sweep of the climate": lambda: js.sweep(model, case.grid(work.side)),
    }
    parts, results = dict(start=time.process_time()), {}
    for name, call in calls.items():
        results[name] = call()
        parts[name] = time.process_time() - sum(parts.values())
    r0 = np.concatenate([np.ravel(_values(result)["r0"]) for result in results.values()])
    elasticity = results["elasticities"]["elasticity"].sortby("wrt").values
    return _record(sum(parts.values()), dict(r0=r0, elasticity=elasticity), file) | Timing(parts=parts)


def _demo(work: Workload, file: Path) -> Timing:
    result = file.with_suffix(".nc")
    command = [sys.executable, "-m", "jaxseason", "sweep", "malaria_immunity:persistence"]
    command += ["--vary", f"alpha_n=0.1:0.9:{work.side}", "--vary", f"d_v=0.03:0.12:{work.side}"]
    command += ["-o", str(result), "--plot", str(file.with_suffix(".png"))]
    before = os.times()
    subprocess.run(command, cwd=Path(js.__file__).parents[1], check=True)
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return _record(seconds, _values(js.load(result)), file)


@functools.cache
def _call(work: Workload) -> Callable[[], "xr.Dataset | float"]:
    if work.kind == "record":
        from benchmarks import record_model

        return functools.partial(js.sweep, record_model.model(work.years), {})
    case, some = TIMED_CASES[work.case], slice(None, None, work.stride)
    model = case.model()
    if work.kind == "point":
        return functools.partial(js.r0, model)
    if work.kind in ("map", "band"):
        climate = js.read_climatology(map_file())
        if work.kind == "band":
            climate = climate.sortby("lat").sel(lat=slice(-50, 50, 3)).isel(lon=slice(None, None, 6))
        cells = climate.isel({dim: some for dim in climate.dims if dim != "month"})
        return functools.partial(js.r0_map, model, cells)
    if work.kind == "scattered":
        return functools.partial(
            js.sweep, model, case.scattered(work.rows or work.side**2)[:: work.stride**2]
        )
    grid = {name: axis[some] for name, axis in case.grid(work.side).items()}
    return functools.partial(js.sweep, model, grid, gradients="all" if work.kind == "gradients" else ())


def map_file() -> Path | None:
    folder = os.environ.get("JAXSEASON_DATA")
    return next((Path(folder, name) for name in _MAP_FILES if folder and Path(folder, name).exists()), None)


def _warm(call: Callable[[], "xr.Dataset | float"], seconds: float, file: Path) -> Timing:
    """The shortest of the runs that start within `seconds`. The first is void if it still compiled."""
    times, compiled = [], len(_compilations())

    def run() -> "xr.Dataset | float":
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
        return result

    result = run()
    if len(_compilations()) > compiled:
        times.clear()
    while sum(times) < seconds:
        run()
    return _record(min(times), _values(result), file)


@functools.cache
def _compilations() -> list[str]:
    """A list that grows with each compilation from now on."""
    import jax.monitoring

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if event == _COMPILED else None
    )
    return events


def _values(result: "xr.Dataset | float") -> dict[str, np.ndarray]:
    if not hasattr(result, "data_vars"):
        return dict(r0=np.array([result]))
    return {name: np.atleast_1d(result[name].values) for name in ("r0", "elasticity") if name in result}


def _record(seconds: float, values: dict[str, np.ndarray], file: Path) -> Timing:
    np.savez(file, **values)
    r0 = values["r0"]  # NaN wherever the status is not ok
    return Timing(seconds=seconds, points=r0.size, flagged=int(np.isnan(r0).sum()), values=str(file))
