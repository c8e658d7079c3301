"""A control problem, whose unknown is a plan: a row for each knot, and a column for each control."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxseason._control.steering import cost_gradient, steer
from jaxseason._dynamics.box import Box, read_box
from jaxseason._dynamics.clock import read_horizon
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.kernels.integrate import MOST_PERIODS, Solution
from jaxseason._dynamics.runs import Simulation, explain, prepare, require_steady_pulse_times
from jaxseason._dynamics.timeline import Timeline, read_timeline
from jaxseason._model.arguments import require_count, require_named_bounds
from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import Model, Params, require_model

RTOL = 1e-9
_FEWEST_INTERVALS, _INTERVALS_PER_PERIOD, _MOST_INTERVALS = 200, 12, 20_000


class Trial(NamedTuple):
    plan: np.ndarray
    cost: float  # infinite if the run failed
    solution: Solution
    stiff: bool

    @property
    def scale(self) -> float:
        """The size of the cost, even where gains and losses cancel."""
        return float(np.abs(self.solution.integrals["cost"]).sum()) or 1.0


@dataclasses.dataclass(frozen=True)
class ControlProblem:
    """Use it in float64."""

    model: Model
    timeline: Timeline
    simulation: Simulation
    box: Box  # where a control's two bounds are equal, it is not used

    @property
    def times(self) -> np.ndarray:
        return self.simulation.task.times

    @property
    def own(self) -> np.ndarray:
        """The controls' values when they are not used."""
        return self.box.join(self.simulation.task.inputs.params)

    @property
    def rest(self) -> np.ndarray:
        """The nearest values to those within the bounds."""
        return self.own.clip(self.box.low, self.box.high)

    def constant(self, values: np.ndarray) -> np.ndarray:
        return np.tile(values, (len(self.times), 1))

    def using(self, names: Collection[str]) -> "ControlProblem":
        """With only these controls. All such problems share one compilation."""
        used = self.box.join({name: np.full(shape, name in names) for name, shape in self.box.shapes.items()})
        low, high = (np.where(used, end, self.own) for end in (self.box.low, self.box.high))
        return dataclasses.replace(self, box=dataclasses.replace(self.box, low=low, high=high))

    def roughly(self) -> "ControlProblem":
        rough = dataclasses.replace(self.simulation, task=self.simulation.task.rough())
        return dataclasses.replace(self, simulation=rough)

    def attempt(self, plan: np.ndarray) -> Trial:
        system, task = self.simulation.system, self.simulation.task
        for stiff in (False, True):
            solution = jax.device_get(steer(system, task, self.box.split(plan), stiff))
            if solution.status != Ending.TOO_MANY_STEPS:
                break
        cost = float(solution.integrals["cost"].sum())
        return Trial(plan, cost if np.isfinite(cost) else np.inf, solution, stiff)

    def gradient(self, trial: Trial) -> np.ndarray:
        """Of the cost, by the plan."""
        system, task, schedules = self.simulation.system, self.simulation.task, self.box.split(trial.plan)
        slopes = jax.device_get(cost_gradient(system, task, schedules, trial.solution.states, trial.stiff))
        return np.where(self.box.low < self.box.high, self.box.join(slopes, (len(trial.plan),)), 0.0)

    def trouble(self, trial: Trial) -> str:
        """What went wrong in a trial."""
        if trial.solution.status == Ending.OK:
            return "The cost or its gradient is not finite. Guard any square root or logarithm of 0."
        simulation = self.simulation
        return explain(trial.solution, simulation.system, simulation.task.inputs, self.timeline.clock)


def read_problem(
    model: Model,
    cost: Callable[..., Any],
    params: Params | None,
    *,
    controls: Mapping[str, Any],
    horizon: Any,
    intervals: int | None,
    state: Any,
    climate: Any,
    start: Any,
) -> ControlProblem:
    """Call it in float64."""
    require_model(model)
    require_named_bounds("controls", controls)
    ends, clock = read_horizon(horizon, model.time_unit, start)
    timeline = read_timeline(model, params, climate, clock)
    _require_controllable(controls, model, timeline)
    simulation = prepare(model, timeline, ends, state, RTOL).with_rate("cost", cost)
    inputs = simulation.task.inputs
    require_steady_pulse_times(simulation.system, inputs, controls)
    task = simulation.task._replace(times=_knots(ends, intervals, float(simulation.system.period(inputs))))
    return ControlProblem(
        model, timeline, Simulation(simulation.system, task), read_box(controls, inputs.params, model._labels)
    )


def _require_controllable(controls: Mapping[str, Any], model: Model, timeline: Timeline) -> None:
    require_known("parameter", controls, model.params)
    for name in controls:
        if name == model.period:
            raise ModelError(f"{name!r} is the period, which cannot vary in time. Choose another control.")
        if name in timeline.varying:
            raise ModelError(f"{name!r} is a control, and also varies in time. Leave out one of the two.")


def _knots(ends: np.ndarray, intervals: int | None, period: float) -> np.ndarray:
    if ends[1] - ends[0] > MOST_PERIODS * period > 0:
        raise ModelError(f"The horizon is over {MOST_PERIODS:,} periods long. Shorten it.")
    if intervals is None:
        monthly = _INTERVALS_PER_PERIOD * (ends[1] - ends[0]) / period if period > 0 else 0
        intervals = round(np.clip(monthly, _FEWEST_INTERVALS, _MOST_INTERVALS))
    require_count("intervals", intervals, 1, _MOST_INTERVALS)
    return np.linspace(ends[0], ends[1], intervals + 1)
