"""Testing a model against the assumptions behind R0."""

import dataclasses
import textwrap
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._floquet import Output, Request
from jaxseason._model.model import Model, Params
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.compartments import entries_of
from jaxseason._sweep.disease_free import as_dataset, inspection
from jaxseason._sweep.explanations import explanation
from jaxseason._sweep.r0 import at_one_point

_RESIDENT = "the resident strain persists"
_PULSES = "no pulse makes a compartment negative"
# In the order in which the kernels test them, each with the statuses that say that it fails.
_ASSUMPTIONS = {
    "the inputs are usable": (
        Status.MISSING_INPUT,
        Status.BAD_SETUP,
        Status.TOO_MANY_JUMPS,
        Status.BAD_INDEX,
    ),
    "the field repeats with the period": (Status.NOT_PERIODIC,),
    "no infection is imported": (Status.IMPORTED_INFECTION, Status.PULSE_INFECTS),
    "a few infected spread as F and V say": (Status.NOT_LINEARISABLE,),
    _PULSES: (Status.NEGATIVE_PULSE,),
    "a disease-free orbit attracts, and the field is finite on it": (
        Status.NOT_FINITE,
        Status.NO_ORBIT,
        Status.UNSTABLE_ORBIT,
        Status.NEGATIVE_ORBIT,
        Status.HELD_AT_A_JUMP,
    ),
    _RESIDENT: (Status.NO_RESIDENT,),
    "no new infection is negative (F >= 0)": (Status.NEGATIVE_INFECTION,),
    "V has no positive entry off its diagonal": (Status.NEGATIVE_TRANSFER,),
    "infection dies out without new infections (V is stable)": (
        Status.NO_WAY_OUT,
        Status.OTHER_ROUTES_SUSTAIN,
    ),
    "{number} meets rtol": (Status.TOLERANCE_NOT_MET,),
}
_LARGEST_PRINTED_MATRIX = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What `check` found. Print it for a report. What could not be had is NaN or None.

    Attributes:
        status: `Status.OK`, or the first assumption that fails.
        orbit: The result of `disease_free`.
        F: The mean over the period of the new infections in each row, by an infected of each column.
        V: The mean of all other flows, likewise. It leaves out pulses.
    """

    status: Status
    r0: float
    r0_averaged: float
    growth_rate: float
    orbit: xr.Dataset | None
    F: pd.DataFrame | None
    V: pd.DataFrame | None
    _model: Model
    _cause: str

    @property
    def ok(self) -> bool:
        """Whether every assumption holds."""
        return self.status is Status.OK

    def __repr__(self) -> str:
        parts = [self._assumptions(), self._ranges(), self._matrices(), self._thresholds()]
        return "\n\n".join(text for part in parts if (text := "\n".join(part)))

    def _assumptions(self) -> Iterator[str]:
        yield f"Assumptions of {self._model.name}"
        verdict, question = "ok", self._model._question
        for text, failures in _ASSUMPTIONS.items():
            if (text == _RESIDENT and not question.resident) or (text == _PULSES and not self._model.pulses):
                continue
            assumption = text.format(number=question.label)
            if self.status in failures:
                yield f"  {'FAILS':<9}{assumption}"
                yield textwrap.indent(textwrap.fill(self._cause, 88), " " * 11)
                verdict = "untested"
            else:
                yield f"  {verdict:<9}{assumption}"

    def _ranges(self) -> Iterator[str]:
        names = (
            [] if self.orbit is None else [n for n in self.orbit.data_vars if n not in self._model.infected]
        )
        if self.orbit is not None and names:
            yield "Orbit without the invader" if self._model._question.resident else "Disease-free orbit"
            for name in map(str, names):
                values = self.orbit[name].values
                for label, entry in zip(
                    entries_of(self.orbit[name]), values.reshape(len(values), -1).T, strict=True
                ):
                    low, high = f"{entry.min():.6g}", f"{entry.max():.6g}"
                    yield f"  {label:<9} {low if low == high else f'{low} to {high}'}"

    def _matrices(self) -> Iterator[str]:
        for name, matrix in (("F", self.F), ("V", self.V)):
            if matrix is not None:
                yield f"Nonzero entries of {name}, as means over the period (row: to, column: from)"
                yield textwrap.indent(_nonzero_entries(matrix), "  ")

    def _thresholds(self) -> Iterator[str]:
        if not self.ok:
            return
        number = self._model._question.label
        rows = {
            number: f"{self.r0:.7g}",
            f"averaged {number}": "none" if np.isnan(self.r0_averaged) else f"{self.r0_averaged:.7g}",
            "growth rate": f"{self.growth_rate:.7g} per {self._model.time_unit}",
        }
        yield from (f"{name:<{max(map(len, rows))}}  {value}" for name, value in rows.items())
        if (self.r0 - 1) * (self.r0_averaged - 1) < 0:
            fate = "grow" if self.r0 > 1 else "die out"
            truth = "R0" if number == "R0" else "the true one"
            warning = f"Warning: the averaged {number} lies on the other side of 1."
            yield f"{warning} A few cases {fate}, as {truth} says."


@plain_python
def check(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> Findings:
    """Test the assumptions behind R0, and show what is derived from the field.

    A model that breaks an assumption is no error here: see `ok` and `status`, or print the result.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error to meet.
    """
    call = inspection(model, params, rtol, Output.ORBIT, Output.MEANS)
    (samples, means), labels = call.run(), call.system.labels(call.system.infected)
    orbit = as_dataset(call, samples) if samples.status[0] == Status.OK else None
    infection, transfer = (
        pd.DataFrame(np.array(x[..., 0]), labels, labels) if means.status[0] == Status.OK else None
        for x in means.value[:2]
    )
    outputs = (
        Output.R0,
        Output.GROWTH,
        *[Output.AVERAGED] * (not call.system.pulses_change(call.system.infected)),
    )
    results = at_one_point(call.asking(outputs=outputs, times=()))
    status = Status(int(results[0].status[0]))
    r0, growth, averaged, *_ = (
        *(np.float64(np.nan if status else x.value[0]) for x in results),
        np.float64(np.nan),
    )
    cause = explanation(status, model, params, Request((Output.R0,), call.request.rtol))
    return Findings(status, r0, averaged, growth, orbit, infection, transfer, model, cause)


def _nonzero_entries(matrix: pd.DataFrame) -> str:
    if len(matrix) <= _LARGEST_PRINTED_MATRIX:
        return matrix.map(lambda x: f"{x:.4g}" if x else ".").to_string()
    # Too large to print whole, so count the entries between each pair of compartments.
    names = matrix.index.str.partition("[").get_level_values(0)
    counts = (matrix != 0).groupby(names, sort=False).sum().T.groupby(names, sort=False).sum().T
    return counts.map(lambda count: f"{count} entries" if count else ".").to_string()
