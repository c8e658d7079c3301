"""The schedules of controls that cost least."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import xarray as xr

from jaxseason._control.problem import read_problem
from jaxseason._control.result import Control, as_control, doubts, require_room_for_names
from jaxseason._control.search import MOST_EVALUATIONS, search, share_of
from jaxseason._model.arguments import require_count
from jaxseason._model.errors import warn
from jaxseason._model.model import Model, Params
from jaxseason._model.progress import Progress, reporter
from jaxseason._model.untraceable import plain_python


@plain_python
def optimal_control(
    model: Model,
    cost: Callable[..., Any],
    params: Params | None = None,
    *,
    controls: Mapping[str, Any],
    horizon: Any,
    intervals: int | None = None,
    state: Mapping[str, Any] | None = None,
    climate: xr.Dataset | None = None,
    start: Any = None,
    evaluations: int = 2000,
    progress: Progress | None = None,
) -> Control:
    """Make some parameters bounded functions of time that minimise the integral of a running cost.

    The search is local. It warns if it does not converge, or if a compartment goes negative.

    Args:
        model: The model.
        cost: `cost(t, y, p)` gives the cost a unit of time. `p` holds the controls' values at `t`.
        params, state, climate, start: As for `js.simulate`.
        controls: Parameter → (low, high). Each entry of an array has a schedule of its own.
        horizon: The end time, or a pair of times or dates.
        intervals: How many straight pieces of equal length make a schedule. The default is 12 a period,
            and at least 200.
        evaluations: The most runs of the model, each with its gradient, in one descent.
        progress: True for a progress bar, or a function to call with the work done and its total.

    Returns:
        A result with `cost`, `converged`, `schedules` and `trajectory`.
    """
    require_count("evaluations", evaluations, 1, MOST_EVALUATIONS)
    progress = reporter(progress)
    setting = dict(horizon=horizon, intervals=intervals, state=state, climate=climate, start=start)
    with jax.enable_x64(True):
        problem = read_problem(model, cost, params, controls=controls, **setting)
        require_room_for_names(problem)
        optimum = search(problem, evaluations, share_of(progress, 0, 1))
        for message in doubts(problem, optimum):
            warn(message)
        return as_control(problem, optimum)
