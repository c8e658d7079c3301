"""What an optimal control returns."""

import dataclasses
import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxseason._control.problem import ControlProblem
from jaxseason._control.search import METHOD, Optimum
from jaxseason._dynamics import datasets
from jaxseason._dynamics.kernels.ending import Ending
from jaxseason._dynamics.runs import receivers
from jaxseason._dynamics.simulate import require_free_names, trajectory_variables
from jaxseason._model.errors import require_no_clash
from jaxseason._results.compartments import about_compartments, entry_dims

_OWN_NAMES = ("time", "date", "cumulative_cost")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Control:
    """The cheapest schedules that were found.

    Attributes:
        cost: The integral of the running cost under the schedules.
        converged: Whether no small change of them would save much.
        schedules: A Dataset on `time`: each control at the knots, between which it runs in straight lines.
        trajectory: The run at the knots, as from `js.simulate`, with `cumulative_cost`.
    """

    cost: float
    converged: bool
    schedules: xr.Dataset
    trajectory: xr.Dataset

    def to_dataset(self) -> xr.Dataset:
        """The schedules and the trajectory together, for `js.save`."""
        summary = dict(kind="control", cost=self.cost, converged=int(self.converged))
        controls = json.dumps(list(self.schedules))
        return self.trajectory.assign(self.schedules).assign_attrs(summary, controls=controls)

    def __repr__(self) -> str:
        names, ending = ", ".join(map(str, self.schedules)), "" if self.converged else "not "
        return f"<Control by {names}: cost {self.cost:.7g}, {ending}converged>"


def counted(problem: ControlProblem) -> list[str]:
    return receivers(problem.model, problem.simulation.system, problem.simulation.task.inputs)


def require_room_for_names(problem: ControlProblem) -> None:
    system, names = problem.simulation.system, counted(problem)
    require_free_names(system, names, None)
    require_no_clash([*system.shapes, *(f"cumulative_{name}" for name in names)], _OWN_NAMES, "compartment")
    taken = [*_OWN_NAMES, *system.shapes, *(f"cumulative_{name}" for name in names)]
    require_no_clash(problem.box.shapes, [*taken, *entry_dims(system)])


def as_control(problem: ControlProblem, optimum: Optimum) -> Control:
    trial, box = optimum.trial, problem.box
    coords = problem.timeline.clock.coordinates(problem.times)
    settings = dict(method=METHOD, lower_bounds=box.low, upper_bounds=box.high, gap=optimum.gap)
    attrs = datasets.attrs("trajectory", problem.model, problem.timeline, box.shapes, **settings)
    new = trial.solution._replace(integrals=trial.solution.integrals["new"])
    variables = trajectory_variables(problem.simulation, new, counted(problem), ())
    variables["cumulative_cost"] = "time", np.cumsum([0.0, *trial.solution.integrals["cost"]])
    schedules = {name: (_dims(name, values), values) for name, values in box.split(trial.plan).items()}
    return Control(
        trial.cost,
        optimum.converged,
        xr.Dataset(schedules, coords, attrs | dict(kind="schedules")),
        xr.Dataset(variables, coords, attrs | about_compartments(problem.simulation.system)),
    )


def _dims(name: str, values: np.ndarray) -> tuple[str, ...]:
    return "time", *(f"{name}_axis_{axis}" for axis in range(values.ndim - 1))


def doubts(problem: ControlProblem, optimum: Optimum) -> Iterator[str]:
    if not optimum.converged:
        yield (
            f"The control has not converged: by the gradient, up to {min(optimum.gap, 1):.2%} of the cost "
            "could still be saved. Raise evaluations, narrow the bounds, or smooth any kink in the cost."
        )
    if optimum.trial.solution.status == Ending.NEGATIVE:
        yield f"Under the best schedules, {problem.trouble(optimum.trial)}"
    if inert := _inert(problem, optimum):
        yield (
            f"The cost does not respond to {', '.join(inert)}. A control must act smoothly on the field or "
            "the cost: the initial state and the times of jumps do not follow it."
        )


def _inert(problem: ControlProblem, optimum: Optimum) -> list[str]:
    """A gradient of 0 may also mean a perfect optimum, so it must be 0 under another plan too."""
    box = problem.box
    inert = (box.low < box.high) & ~optimum.gradient.any(axis=0)
    if inert.any():
        other = problem.attempt(problem.constant(box.low + 0.3 * (box.high - box.low)))
        inert &= ~problem.gradient(other).any(axis=0)
    return [label for label, flag in zip(box.labels, inert, strict=True) if flag]
