"""The work on which two revisions are compared, and how many times as fast as a release it should be."""

import dataclasses
import math
from collections.abc import Collection
from typing import Literal

from benchmarks.cases import GRID_CASES, GRID_SIDE

RELEASE, SECOND_RELEASE = "6a0265d", "c6faed7"
_LARGEST_SMALL_SIDE = 32
_QUICK_SIDE, _QUICK_YEARS = 33, 2


@dataclasses.dataclass(frozen=True)
class Workload:
    row: str  # the name by which --rows chooses it
    kind: Literal["first_calls", "demo", "grid", "gradients", "scattered", "map", "band", "record", "point"]
    case: str
    side: int  # it has about side × side points
    targets: dict[str, float] = dataclasses.field(default_factory=dict, compare=False)  # by commit
    stride: int = 1  # only one in this many values of each axis is taken
    years: int = 0  # of a record
    rows: int = 0  # of a table of scattered points, if not side × side

    def target(self, commit: str) -> float | None:
        return next((ratio for short, ratio in self.targets.items() if commit.startswith(short)), None)

    @property
    def is_long(self) -> bool:
        """A release may take a minute for it, so the trees take one turn each."""
        return self.kind == "map" or self.row == "climates" or self.rows > 0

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
            band=f"{self.case}, NCEP map from 50° S to 50° N, 1 cell in {18 * self.stride**2}",
            record=f"{self.years} years of daily weather, one point",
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
        if self.row == "climates":
            return dataclasses.replace(self, stride=6, years=min(self.years, _QUICK_YEARS))
        return dataclasses.replace(self, side=min(self.side, _QUICK_SIDE))


WORKLOADS = (
    Workload("first_calls", "first_calls", "own", 65, {RELEASE: 5}),
    Workload("demo", "demo", "immunity_12", 200, {RELEASE: 4}),
    Workload("grids", "grid", "immunity_12", 513, {RELEASE: 7}),
    Workload("grids", "grid", "immunity_365", GRID_SIDE, {RELEASE: 12}),
    Workload("grids", "grid", "thermal", GRID_SIDE, {RELEASE: 15}),
    Workload("grids", "grid", "rainfall", GRID_SIDE, {RELEASE: 15}),
    Workload("grids", "grid", "own", GRID_SIDE, {RELEASE: 10}),
    Workload("gradients", "gradients", "immunity_365", GRID_SIDE, {RELEASE: 8}),
    Workload("scattered", "scattered", "immunity_365", 256, {RELEASE: 2.5}),
    Workload("map", "map", "thermal", 103, {RELEASE: 2.5, SECOND_RELEASE: 5}),
    Workload("climates", "band", "aedes", 18, {SECOND_RELEASE: 15}),
    Workload("climates", "scattered", "larvae", 23, {SECOND_RELEASE: 8}),
    Workload("climates", "record", "weather", 1, years=40),
    Workload("large", "scattered", "towns", 6, {SECOND_RELEASE: 15}, rows=32),
    Workload("large", "scattered", "ages_in_towns", 6, {SECOND_RELEASE: 4}, rows=32),
    Workload("large", "scattered", "ages", 16, {SECOND_RELEASE: 2}),
    *(
        Workload("small", "grid", case, side, {RELEASE: 1})
        for case in GRID_CASES
        for side in (10, _LARGEST_SMALL_SIDE)
    ),
    *(Workload("point", "point", case, 1, {RELEASE: 0.2}) for case in ("immunity_12", "immunity_365", "own")),
)
ROWS = tuple(dict.fromkeys(work.row for work in WORKLOADS))
CASE_NAMES = tuple(dict.fromkeys(work.case for work in WORKLOADS))


def batches(rows: Collection[str], cases: Collection[str]) -> list[list[Workload]]:
    """The chosen work, by process. Warm work on one case shares a process, and so what was compiled."""
    grouped: dict[str, list[Workload]] = {}
    for work in WORKLOADS:
        if work.row in rows and work.case in cases:
            alone = work.is_cold or work.kind == "map"
            grouped.setdefault(work.kind if alone else work.case, []).append(work)
    return list(grouped.values())
