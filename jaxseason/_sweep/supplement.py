"""Further variables that a verb which is built on a sweep computes for each run of its points."""

from typing import ClassVar, Protocol

import xarray as xr

from jaxseason._execution.columns import Columns
from jaxseason._sweep.points import Points


class Supplement(Protocol):
    name: ClassVar[str]  # by which a store tells a sweep that has them from one that does not

    def added_to(self, template: xr.Dataset) -> xr.Dataset:
        """With the variables, whose first dimensions are those of the points, before any is computed."""

    def columns(self, points: Points, run: range) -> Columns: ...
