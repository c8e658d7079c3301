"""From constant plans to the cheapest one, by L-BFGS-B."""

import bisect
import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxseason._control.problem import ControlProblem, Trial
from jaxseason._model.errors import ModelError

METHOD = "L-BFGS-B on piecewise linear schedules, with the adjoint gradient"
MOST_EVALUATIONS = 1_000_000
_LEVELS = (0.0, 0.01, 0.1, 0.5, 1.0)  # of the constant plans, between the bounds
_AIM, _CONVERGED = 1e-6, 1e-3  # gaps
_NO_GAIN = 1e-9  # of the cost
_SAME_COST = 1e-5  # under long steps and under safe ones
_RESTARTS = 8


class Optimum(NamedTuple):
    trial: Trial
    gradient: np.ndarray
    gap: float  # the share of the cost that the gradient says could still be saved

    @property
    def converged(self) -> bool:
        return bool(self.gap < _CONVERGED)


def share_of(progress: Callable[[int, int], None] | None, done: int, searches: int) -> Callable[[float], Any]:
    """A verb's `progress`, for the search that follows `done` others."""
    return lambda share: progress and progress(int(100 * (done + share)), 100 * searches)


def search(
    problem: ControlProblem,
    evaluations: int,
    progress: Callable[[float], None],
    known: Sequence[np.ndarray] = (),
) -> Optimum:
    """Descend from the cheapest constant plan, and from the cheapest of the `known` ones."""
    rough, box = problem.roughly(), problem.box
    levels = [problem.rest, *(box.low + level * (box.high - box.low) for level in _LEVELS)]
    groups = filter(None, [[problem.constant(level) for level in levels], list(known)])
    starts = [_cheapest(problem, plans) for plans in groups]
    ends: list[Trial] = []
    for start in starts:
        descent = _Descent(rough, evaluations, lambda share: progress((len(ends) + share) / len(starts)))
        ends.append(descent.run(start.plan).trial)
    found = _withdrawn(rough, min(ends, key=lambda trial: trial.cost))
    best = _judged(problem, min([problem.attempt(found.plan), *starts], key=lambda trial: trial.cost))
    if abs(best.trial.cost - found.cost) > _SAME_COST * best.trial.scale:  # long steps missed something
        best = _Descent(problem, evaluations, lambda share: None).run(best.trial.plan)
    progress(1.0)
    return best


def _cheapest(problem: ControlProblem, plans: list[np.ndarray]) -> Trial:
    trials = sorted(map(problem.attempt, plans), key=lambda trial: trial.cost)
    for trial in trials:
        if np.isfinite(_judged(problem, trial).gap):
            return trial
    raise ModelError(
        f"No constant controls within the bounds give a usable run. {problem.trouble(trials[0])}"
    )


def _judged(problem: ControlProblem, trial: Trial) -> Optimum:
    """The gap is that of Frank and Wolfe, but very wide bounds count only as far as the plan ranges."""
    plan, box = trial.plan, problem.box
    if not (np.isfinite(trial.cost) and np.isfinite(gradient := problem.gradient(trial)).all()):
        return Optimum(trial, np.zeros_like(plan), np.inf)
    reach = np.maximum(np.abs(plan).max(axis=0), 1e-3 * (box.high - box.low))
    room = np.minimum(np.where(gradient > 0, plan - box.low, box.high - plan), 10 * reach)
    return Optimum(trial, gradient, float(np.sum(room * np.abs(gradient))) / trial.scale)


class _FinishedError(Exception):
    """Leaves SciPy's loop."""


@dataclasses.dataclass
class _Descent:
    """Keeps the best plan that it has seen, whatever SciPy ends on."""

    problem: ControlProblem
    evaluations: int
    progress: Callable[[float], None]
    spent: int = 0
    share: float = 0.0
    best: Optimum = dataclasses.field(init=False)

    def run(self, plan: np.ndarray) -> Optimum:
        self.best = _judged(self.problem, self.problem.attempt(plan))
        with contextlib.suppress(_FinishedError):
            for _ in range(_RESTARTS if np.isfinite(self.best.gap) else 0):
                before = self.best.trial
                self._minimise(before)
                if before.cost - self.best.trial.cost < _NO_GAIN * before.scale:
                    break
        return self.best

    def _minimise(self, start: Trial) -> None:
        box = self.problem.box
        used, width = box.low < box.high, box.high - box.low

        def objective(place: np.ndarray) -> tuple[float, np.ndarray]:
            plan = start.plan.copy()
            plan[:, used] = box.low[used] + width[used] * place.reshape(len(plan), -1)
            point = self._visit(plan.clip(box.low, box.high))
            if np.isinf(point.gap):  # SciPy backs off from a high value, but stops at an infinite one
                return np.arcsinh(start.cost / start.scale) + 1, np.zeros_like(place)
            # An epidemic's cost grows exponentially, which a line search follows badly.
            cost, slopes = point.trial.cost / start.scale, point.gradient * width / start.scale
            return np.arcsinh(cost), slopes[:, used].ravel() / np.hypot(1, cost)

        first = ((start.plan - box.low)[:, used] / width[used]).ravel()
        options = dict(ftol=1e-13, gtol=0.0, maxcor=20, maxls=40)
        optimize.minimize(
            objective, first, (), "L-BFGS-B", True, bounds=optimize.Bounds(0, 1), options=options
        )

    def _visit(self, plan: np.ndarray) -> Optimum:
        if self.best.gap < _AIM or self.spent >= self.evaluations:
            raise _FinishedError
        point = _judged(self.problem, self.problem.attempt(plan))
        if np.isfinite(point.gap) and point.trial.cost < self.best.trial.cost:
            self.best = point
        self.spent += 1
        closed = np.log(max(self.best.gap, _AIM)) / np.log(_AIM)
        self.share = max(self.share, closed, self.spent / self.evaluations)
        self.progress(self.share)
        return point


def _withdrawn(problem: ControlProblem, trial: Trial) -> Trial:
    """End each control as soon as that costs nothing. With no case left, it would keep its first guess."""
    for column in np.flatnonzero(problem.box.low < problem.box.high).tolist():
        trial = _ended(problem, trial, column)
    return trial


def _ended(problem: ControlProblem, trial: Trial, column: int) -> Trial:
    def ending_at(knot: int) -> Trial:
        plan = trial.plan.copy()
        plan[knot:, column] = problem.rest[column]
        return problem.attempt(plan)

    most = trial.cost + 1e-3 * _NO_GAIN * trial.scale
    return ending_at(bisect.bisect(range(len(trial.plan)), False, key=lambda k: ending_at(k).cost <= most))
