"""Sets of controls, each at its best, compared by what they cost and avert."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._control import economics
from jaxseason._control.problem import ControlProblem, read_problem
from jaxseason._control.result import Control, as_control, counted, doubts, require_room_for_names
from jaxseason._control.search import METHOD, MOST_EVALUATIONS, Optimum, search, share_of
from jaxseason._dynamics import datasets
from jaxseason._model.arguments import require_count
from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._model.model import Model, Params
from jaxseason._model.progress import Progress, reporter
from jaxseason._model.untraceable import plain_python

_MOST_STRATEGIES = 63
Strategy = tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Strategies side by side.

    Attributes:
        table: A row for "none" and for each strategy: `cost`, `spending`, `infections`, `averted`, `icer`,
            `dominated` and `converged`.
        results: Each row's schedules and trajectory, as from `js.optimal_control`.
    """

    table: pd.DataFrame
    results: dict[str, Control]

    def __repr__(self) -> str:
        return self.table.to_string()


@plain_python
def compare_strategies(
    model: Model,
    cost: Callable[..., Any],
    params: Params | None = None,
    *,
    controls: Mapping[str, Any],
    horizon: Any,
    strategies: Sequence[str | Collection[str]] | None = None,
    infections: str | Sequence[str] | None = None,
    intervals: int | None = None,
    state: Mapping[str, Any] | None = None,
    climate: xr.Dataset | None = None,
    start: Any = None,
    evaluations: int = 2000,
    progress: Progress | None = None,
) -> Comparison:
    """Optimise several sets of controls, and compare them with each other and with no control.

    A control that a strategy leaves out keeps the model's own value.

    Args:
        model: The model.
        cost, params, controls, horizon: As for `js.optimal_control`.
        strategies: Each is a list of names from `controls`. The default is every combination.
        infections: The compartments whose new infections count, such as the humans'. It is needed where
            more than one receives any.
        intervals, state, climate, start, evaluations, progress: As for `js.optimal_control`.

    Returns:
        A result with `table` and `results`.
    """
    require_count("evaluations", evaluations, 1, MOST_EVALUATIONS)
    progress = reporter(progress)
    setting = dict(horizon=horizon, intervals=intervals, state=state, climate=climate, start=start)
    with jax.enable_x64(True):
        problem = read_problem(model, cost, params, controls=controls, **setting)
        require_room_for_names(problem)
        chosen, names = _read_strategies(strategies, list(controls)), _read_infections(infections, problem)
        _require_own_within_bounds(problem)
        optima = _optima(problem, chosen, evaluations, progress)
        results = {_label(used): as_control(problem.using(used), best) for used, best in optima.items()}
    table = _table(optima, names)
    table.attrs = datasets.attrs("strategies", model, problem.timeline, controls, method=METHOD)
    return Comparison(table, results)


def _label(strategy: Strategy) -> str:
    return " + ".join(strategy) or "none"


def _read_strategies(strategies: Any, controls: list[str]) -> list[Strategy]:
    """With no control first, and each after those that it contains."""
    if "none" in controls:
        raise ModelError("A control called 'none' would clash with the row of that name. Rename it.")
    if strategies is None:
        every = (used for size in range(len(controls)) for used in itertools.combinations(controls, size + 1))
        strategies = list(itertools.islice(every, _MOST_STRATEGIES + 1))
    if not (isinstance(strategies, list | tuple) and 0 < len(strategies) <= _MOST_STRATEGIES):
        raise ModelError(
            f"strategies must be a list of 1 to {_MOST_STRATEGIES} lists of the controls' names."
        )
    given = [_names("control", strategy, controls) for strategy in strategies]
    return sorted(dict.fromkeys([(), *given]), key=len)


def _names(kind: str, given: Any, known: list[str]) -> tuple[str, ...]:
    names = list(given) if isinstance(given, Collection) and not isinstance(given, str) else [given]
    require_known(kind, names, known)
    return tuple(name for name in known if name in names)


def _read_infections(infections: Any, problem: ControlProblem) -> tuple[str, ...]:
    known = counted(problem)
    default = known if len(known) == 1 else ()
    if not (
        names := _names("receiver of new infections", default if infections is None else infections, known)
    ):
        raise ModelError(
            f"Say whose infections count, with infections= (--infections). Choose from: {', '.join(known)}."
        )
    return names


def _require_own_within_bounds(problem: ControlProblem) -> None:
    for label, own, rest in zip(problem.box.labels, problem.own, problem.rest, strict=True):
        if own != rest:
            raise ModelError(
                f"Left out of a strategy, {label} would be {own:g}, which is outside its bounds. "
                "Widen them, or give its value without control in params (--set)."
            )


def _optima(
    problem: ControlProblem, chosen: list[Strategy], evaluations: int, progress: Any
) -> dict[Strategy, Optimum]:
    """Each also starts from the best that it contains, so it cannot cost more."""
    optima: dict[Strategy, Optimum] = {}
    for done, used in enumerate(chosen):
        known = [best.trial.plan for other, best in optima.items() if other and set(other) < set(used)]
        optima[used] = search(problem.using(used), evaluations, share_of(progress, done, len(chosen)), known)
        for message in doubts(problem.using(used), optima[used]):
            warn(f"Strategy {_label(used)}: {message}")
    return optima


def _table(optima: dict[Strategy, Optimum], names: tuple[str, ...]) -> pd.DataFrame:
    integrals = [best.trial.solution.integrals for best in optima.values()]
    spending = np.array([np.sum(parts["cost"] - parts["idle"]) for parts in integrals])
    infections = np.array([sum(parts["new"][name].sum() for name in names) for parts in integrals])
    icer, dominated = economics.ratios(spending, infections)
    columns = dict(
        cost=[best.trial.cost for best in optima.values()],
        spending=spending,
        infections=infections,
        averted=infections[0] - infections,
        icer=icer,
        dominated=dominated,
        converged=[best.converged for best in optima.values()],
    )
    return pd.DataFrame(columns, pd.Index(map(_label, optima), name="strategy"))
