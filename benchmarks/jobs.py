"""Six jobs, each beside its strongest peers, on one core. JAXSEASON_DATA names the folder of the NCEP grid.

Little is imported at the top, since a first answer is timed from the start of its process.
"""

import argparse
import dataclasses
import functools
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxseason as js
from benchmarks import cpu_times, tables, worker
from benchmarks.cases import CASES, CHECKED_SIDE, GRID_SIDE, TIMED_CASES, Case
from benchmarks.equations import EQUATIONS, Equations
from benchmarks.peers import scipy_loop
from benchmarks.references import checked_values
from benchmarks.workloads import Workload

_SECONDS = 1.5
_GENERAL = ("scipy_loop", "plain_jax", "collocation", "reduced_collocation")
_PEERS = dict(
    scipy_loop="SciPy loop",
    plain_jax="plain JAX",
    collocation="collocation",
    reduced_collocation="collocation",
    differentiated_collocation="collocation in JAX",
    c_kernel="C",
    c_differences="C, by differences",
    fourier_arnoldi="Fourier and Arnoldi",
)


class Job(NamedTuple):
    label: str
    work: Workload
    general: tuple[str, ...]  # peers that take any model
    special: tuple[str, ...] = ()  # those that are written for this one


JOBS = dict(
    grid=Job("A smooth grid", Workload("", "grid", "immunity_12", GRID_SIDE), _GENERAL, ("c_kernel",)),
    scattered=Job("Scattered points", Workload("", "scattered", "immunity_12", 128), _GENERAL, ("c_kernel",)),
    gradients=Job(
        "A grid with all gradients",
        Workload("", "gradients", "immunity_12", GRID_SIDE),
        ("differentiated_collocation",),
        ("c_differences",),
    ),
    map=Job(
        "A climate map",
        Workload("", "map", "thermal", 103),
        ("scipy_loop", "plain_jax", "reduced_collocation"),
    ),
    large=Job(
        "50 towns", Workload("", "scattered", "towns", 6, rows=32), ("scipy_loop",), ("fourier_arnoldi",)
    ),
)


@dataclasses.dataclass(frozen=True)
class MapCells(Case):
    """Seeded cells of the map, with the temperature's harmonics as parameters."""

    months: np.ndarray = dataclasses.field(kw_only=True)  # a row for each cell

    @property
    def equations(self) -> Equations:
        return EQUATIONS["thermal_cell"]

    def points(self, side: int) -> dict[str, np.ndarray]:
        chosen = np.random.default_rng(0).permutation(self.months)[: side**2]
        years = [_mean_year(tuple(row)) for row in chosen]
        columns = dict(T_mean=np.array([float(year.mean) for year in years]))
        for k in range(years[0].amplitude.size):
            columns[f"amplitude_{k + 1}"] = np.array([year.amplitude[k] for year in years])
            columns[f"peak_{k + 1}"] = np.array([year.peak[k] for year in years])
        fixed = {name: value for name, value in self.model().params.items() if name != "temperature"}
        return fixed | columns


@dataclasses.dataclass(frozen=True)
class Towns(Case):
    """The peers' equations hold the towns' arrays."""

    def points(self, side: int) -> dict[str, np.ndarray]:
        return {name: x for name, x in super().points(side).items() if name in self.axes or not np.ndim(x)}


@functools.cache
def _mean_year(months: tuple[float, ...]) -> "js.forcing.Harmonics":
    import pandas as pd

    record = pd.DataFrame(dict(temperature=months), pd.date_range("2001-01", periods=12, freq="MS"))
    return js.mean_year(record)["temperature"]


def peer_rate(case: str, name: str, values: str) -> dict[str, float]:
    """A worker's task. `values` is the file of jaxseason's results for the same job."""
    from benchmarks import measurements
    from benchmarks.peers import fourier_arnoldi

    chosen, share = TIMED_CASES[case], 1.0
    if case == "towns":  # the oracle would take minutes a point
        chosen = Towns(chosen.model_name, chosen.axes, side=CHECKED_SIDE, bracket=(0.5, 4.0))
        exact = fourier_arnoldi.solver(chosen, fourier_arnoldi.SETTINGS[-1])(chosen.points(CHECKED_SIDE))
        return measurements.peer_on(chosen, exact, name, _SECONDS)
    if case == "thermal":  # a peer is charged only for the cells whose R0 lies in its bracket
        r0, climate = np.load(values)["r0"], js.read_climatology(cpu_times.map_file())
        inside = (chosen.bracket[0] < r0) & (r0 < chosen.bracket[1])
        months = climate["temperature"].transpose(..., "month").values[inside]
        chosen, share = MapCells(chosen.model_name, {}, side=16, months=months), inside.mean()
    found = measurements.peer_on(chosen, checked_values(chosen), name, _SECONDS)
    return found | dict(rate=found["rate"] / share) if "rate" in found else found


def first_answer(params: dict[str, float] | None = None, rtol: float = 0.0) -> dict[str, float]:
    """A new worker's task: one R0, by the SciPy loop if it is given the parameters and a tolerance."""
    case = CASES["immunity_12"]
    if params:
        scipy_loop.solver(case, rtol)(params | dict(d_v=np.array([params["d_v"]])))
    else:
        js.r0(case.model())
    return dict(seconds=time.process_time())


@functools.cache
def _answer(task: str, **arguments: object) -> dict[str, float]:
    answer = worker.run(task, 1, **arguments)
    return sys.exit(answer["failed"]) if "failed" in answer else answer


def _peer(work: Workload, name: str, folder: str) -> dict[str, float]:
    return _answer("jobs.peer_rate", case=work.case, name=name, values=f"{folder}/{work.case}.npz")


def _row(job: Job, folder: str) -> list[str]:
    file, fields = f"{folder}/{job.work.case}.npz", dataclasses.asdict(job.work)
    own = worker.run("cpu_times.measure", 1, fields=fields, file=file, seconds=_SECONDS, warm_in_full=True)
    if "seconds" not in own or own["flagged"]:
        sys.exit(f"{job.label}: {own}")

    def strongest(names: tuple[str, ...]) -> str:
        rates = {name: _peer(job.work, name, folder).get("rate", 0.0) for name in names}
        print(f"  {job.label}: {rates}", file=sys.stderr, flush=True)
        best = max(rates, key=rates.__getitem__, default=None)
        return f"{tables.figure(rates[best], 2)}/s, {_PEERS[best]}" if best and rates[best] else ""

    rate = tables.figure(own["points"] / own["seconds"], 2)
    return [job.label, f"{rate}/s", strongest(job.general), strongest(job.special)]


def _first_answers(folder: str) -> list[str]:
    def seconds(**task: object) -> str:
        times = []
        for _ in range(3):
            with worker.started(1, cache=Path(tempfile.mkdtemp(dir=folder))) as ask:
                times.append(ask("jobs.first_answer", **task)["seconds"])
        return tables.duration(min(times), 2)

    work = JOBS["grid"].work
    loop = seconds(
        params=dict(CASES[work.case].model().params), rtol=_peer(work, "scipy_loop", folder)["setting"]
    )
    return ["The first answer", seconds(), f"{loop}, SciPy loop", ""]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.jobs", description=__doc__.splitlines()[0])
    names = [*JOBS, "first"]
    parser.add_argument("--rows", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().rows
    head = "job", "jaxseason", "the strongest general peer", "code for that model alone"
    with tempfile.TemporaryDirectory() as folder:
        rows = (_row(JOBS[name], folder) if name in JOBS else _first_answers(folder) for name in chosen)
        tables.publish("jobs", head, rows)


if __name__ == "__main__":
    main()
