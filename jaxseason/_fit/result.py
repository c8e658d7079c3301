"""What a fit returns."""

import dataclasses
import functools
import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._fit.uncertainty import Uncertainty
from jaxseason._fit.unknowns import Unknowns
from jaxseason._model.errors import ModelError, warn
from jaxseason._model.model import Model
from jaxseason._model.status import Status
from jaxseason._sweep.sweep import sweep


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model fitted to cases.

    Attributes:
        model: The model with the fitted and the given values. Its state holds when the run begins.
        series: A Dataset on the intervals' ends: `cases`, `expected`, and the range from `cases_low` to
            `cases_high` in which 95 % of the counts should lie.
        converged: Whether the search reached a top of the likelihood.
        warnings: The warnings that the fit gave.
    """

    model: Model
    series: xr.Dataset
    converged: bool
    warnings: tuple[str, ...]
    _unknowns: Unknowns
    _uncertainty: Uncertainty
    _is_periodic: bool

    @property
    def params(self) -> dict[str, Any]:
        """The fitted values of the free parameters."""
        return {name: self.model.params[key] for name, key in self._unknowns.keys.items() if name == key}

    @property
    def state(self) -> dict[str, Any]:
        """The fitted initial values of the free compartments."""
        return {name: self.model.params[key] for name, key in self._unknowns.keys.items() if name != key}

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each unknown: its `estimate`, and the `low` and `high` ends of its 95 % interval."""
        places = self._uncertainty.best.place + np.outer([0, -1, 1], self._uncertainty.half_widths)
        names = pd.Index(self._unknowns.box.labels, name="name")
        return pd.DataFrame(self._unknowns.values(places.clip(0, 1)).T, names, ["estimate", "low", "high"])

    @property
    def log_likelihood(self) -> float:
        return self._uncertainty.best.log_likelihood

    @property
    def dispersion(self) -> float:
        """α, where a count's variance is μ + α μ². For least squares, the variance itself."""
        return self._uncertainty.best.noise.dispersion

    @property
    def r0(self) -> float:
        """The fitted model's R0, computed when first asked for. NaN, with a warning, if it has none."""
        return self._r0[0]

    @property
    def r0_interval(self) -> tuple[float, float]:
        """Its 95 % interval."""
        return self._r0[1:]

    def to_dataset(self) -> xr.Dataset:
        """`series` with the estimates and R0, for `js.save`."""
        numbers = dict(zip(["r0", "r0_low", "r0_high"], self._r0, strict=True))
        numbers |= dict(
            log_likelihood=self.log_likelihood, dispersion=self.dispersion, converged=self.converged
        )
        columns = {name: ("name", values.to_numpy()) for name, values in self.estimates.items()}
        result = self.series.assign(columns | numbers).assign_coords(name=self._unknowns.box.labels)
        return result.assign_attrs(warnings=json.dumps(self.warnings))

    def __repr__(self) -> str:
        return f"<Fit of {self.model.name}, {'' if self.converged else 'not '}converged>\n{self.estimates}"

    @functools.cached_property
    def _r0(self) -> tuple[float, float, float]:
        if not self._is_periodic:
            return _no_r0("It varies in time without a period. Use js.yearly_r0.")
        unknowns, uncertainty = self._unknowns, self._uncertainty
        try:
            point = sweep(self.model, {}, gradients=list(unknowns.keys.values()))
        except ModelError as refusal:  # such as of a clock, which does not hinder a fit
            return _no_r0(str(refusal))
        if (status := Status(point["status"].item())) is not Status.OK:
            return _no_r0(status.message)
        labels = [
            x
            for name, key in unknowns.keys.items()
            for x in self.model._labels.entries(key, unknowns.box.shapes[name])
        ]
        gradient = point["gradient"].sel(wrt=labels).values * unknowns.slopes(uncertainty.best.place)
        r0 = point["r0"].item()
        spread = uncertainty.multiplier * np.linalg.norm(gradient @ uncertainty.factor) / (r0 or np.nan)
        with np.errstate(over="ignore"):
            return r0, float(r0 * np.exp(-spread)), float(r0 * np.exp(spread))


def _no_r0(reason: str) -> tuple[float, float, float]:
    warn(f"The fitted model has no R0. {reason}")
    return np.nan, np.nan, np.nan
