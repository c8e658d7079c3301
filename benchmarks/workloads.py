"""The work on which two revisions are compared, and how many times as fast as 6a0265d it should be."""

import dataclasses
import math
from collections.abc import Collection
from typing import Literal

from benchmarks.cases import GRID_SIDE, TIMED_CASES

RELEASE = "6a0265d"
_LARGEST_SMALL_SIDE = 32
_QUICK_SIDE = 33


@dataclasses.dataclass(frozen=True)
class Workload:
    row: str  # the name by which --rows chooses it
    kind: Literal["first_calls", "demo", "grid", "gradients", "scattered", "map", "point"]
    case: str
    side: int  # it has about side × side points
    target: float
    stride: int = 1  # only one in this many values of each axis is taken

    @property
    def is_cold(self) -> bool:
        return self.kind in ("first_calls", "demo")

    @property
    def label(self) -> str:
        grid = f"{self.side} × {self.side}"
        return dict(
            first_calls=f"fresh process, own model: r0, two {grid} sweeps, elasticities",
            demo=f"the demo's command, {grid}, empty cache",
            grid=f"{self.case}, {grid}",
            gradients=f"{self.case}, {grid}, all gradients",
            scattered=f"{self.case}, scattered",
            map=f"{self.case}, NCEP map" + " (thinned)" * (self.stride > 1),
            point=f"{self.case}, one point",
        )[self.kind]

    def thinned(self, side: int) -> "Workload":
        """Some of its points, over the same ranges: at most about side × side. Only a rate can be thinned."""
        if self.is_cold or self.side <= _LARGEST_SMALL_SIDE:
            return self
        return dataclasses.replace(self, stride=self.stride * math.ceil(self.side / self.stride / side))

    def shrunk(self) -> "Workload":
        if self.kind == "map":
            return self.thinned(_QUICK_SIDE // 4)
        return dataclasses.replace(self, side=min(self.side, _QUICK_SIDE))


WORKLOADS = (
    Workload("first_calls", "first_calls", "own", 65, 5),
    Workload("demo", "demo", "immunity_12", 200, 4),
    Workload("grids", "grid", "immunity_12", 513, 7),
    Workload("grids", "grid", "immunity_365", GRID_SIDE, 12),
    Workload("grids", "grid", "thermal", GRID_SIDE, 15),
    Workload("grids", "grid", "rainfall", GRID_SIDE, 15),
    Workload("grids", "grid", "own", GRID_SIDE, 10),
    Workload("gradients", "gradients", "immunity_365", GRID_SIDE, 8),
    Workload("scattered", "scattered", "immunity_365", 256, 2.5),
    Workload("map", "map", "thermal", 103, 2.5),
    *(Workload("small", "grid", case, side, 1) for case in TIMED_CASES for side in (10, _LARGEST_SMALL_SIDE)),
    *(Workload("point", "point", case, 1, 0.2) for case in ("immunity_12", "immunity_365", "own")),
)
ROWS = tuple(dict.fromkeys(work.row for work in WORKLOADS))


def batches(rows: Collection[str], cases: Collection[str]) -> list[list[Workload]]:
    """The chosen work, by process. Warm work on one case shares a process, and so what was compiled."""
    grouped: dict[str, list[Workload]] = {}
    for work in WORKLOADS:
        if work.row in rows and work.case in cases:
            alone = work.is_cold or work.kind == "map"
            grouped.setdefault(work.kind if alone else work.case, []).append(work)
    return list(grouped.values())
