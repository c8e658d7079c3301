"""Fitting a model to reported cases."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxseason._dynamics import datasets
from jaxseason._dynamics.runs import prepare
from jaxseason._dynamics.timeline import Timeline, read_timeline
from jaxseason._fit.doubts import doubts
from jaxseason._fit.noise import LIKELIHOODS, Noise
from jaxseason._fit.problem import FitProblem, padded_times
from jaxseason._fit.reports import Reports, read_reports
from jaxseason._fit.result import Fit
from jaxseason._fit.search import Candidate, search
from jaxseason._fit.uncertainty import Uncertainty
from jaxseason._fit.unknowns import read_unknowns
from jaxseason._model.arguments import require_count, require_named_bounds
from jaxseason._model.errors import ModelError, require_known, warn
from jaxseason._model.model import Model, Params, require_model
from jaxseason._model.progress import Progress, reporter
from jaxseason._model.untraceable import plain_python

_METHOD = "Latin hypercube, then trust-region Gauss-Newton; intervals from the Fisher information"
_RTOL = 1e-8


@plain_python
def fit(
    model: Model,
    cases: pd.Series,
    params: Params | None = None,
    *,
    observe: Callable[..., Any],
    free: Mapping[str, Any],
    likelihood: str = "negative_binomial",
    state: Mapping[str, Any] | None = None,
    climate: xr.Dataset | None = None,
    start: Any = None,
    begin: Any = None,
    samples: int = 256,
    starts: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
) -> Fit:
    """Find the parameters and initial states, within bounds, that make the reported cases most likely.

    Warns of unknowns that the data cannot tell apart or that sit on a bound, and of a poor fit.

    Args:
        model: The model.
        cases: Counts, indexed by the time or date at which each interval ends. NaN is a missing count.
        params, state, climate: As for `js.simulate`.
        observe: `observe(t, y, p)` gives the rate of reported cases, which is integrated over each interval.
        free: Name → (low, high). A name is a parameter, a compartment, whose initial value is then fitted,
            or a new parameter that `observe` reads.
        likelihood: "negative_binomial", "poisson" or "least_squares".
        start: The date of t = 0. For dated cases, the default is 1 January of the first interval's year.
        begin: The time or date at which the initial state holds. By default, when the first interval begins.
        samples: The size of the Latin hypercube.
        starts: How many of its best points are refined.
        seed: Of the hypercube.
        progress: True for a progress bar, or a function to call with the work done and its total.

    Returns:
        A result with `params`, `state`, `model`, `estimates` with 95 % intervals, `r0` and `r0_interval`.
    """
    require_model(model)
    _check_options(free, likelihood, samples, starts, seed)
    progress = reporter(progress)
    reports = read_reports(cases, model.time_unit, start, begin)
    with jax.enable_x64(True):
        timeline = read_timeline(model, params, climate, reports.clock)
        model, unknowns = read_unknowns(model, timeline, reports.begin, free, state, observe)
        _require_enough_counts(reports, len(unknowns.guess))
        run = prepare(model, timeline, padded_times(reports), None, _RTOL).with_rate("observe", observe)
        problem = FitProblem(run.system, run.task, unknowns, reports)
        noise = LIKELIHOODS[likelihood](reports.counts[reports.known])
        found = search(problem, noise, samples, starts, seed, progress or (lambda done, total: None))
        settings = dict(method=_METHOD, likelihood=likelihood, samples=samples, starts=starts, seed=seed)
        result = _result(model, timeline, problem, found, settings)
    for message in result.warnings:
        warn(message)
    return result


def _check_options(free: Any, likelihood: str, samples: int, starts: int, seed: int) -> None:
    require_named_bounds("free", free)
    require_known("likelihood", [str(likelihood)], LIKELIHOODS)
    require_count("samples", samples, 1, 100_000)
    require_count("starts", starts, 1, 1000)
    require_count("seed", seed, 0, 2**31 - 1)


def _require_enough_counts(reports: Reports, unknowns: int) -> None:
    if (known := reports.known.sum()) <= unknowns:
        raise ModelError(
            f"{known} counts cannot settle {unknowns} unknowns. Give more counts, or free fewer."
        )


def _result(
    model: Model, timeline: Timeline, problem: FitProblem, found: list[Candidate], settings: dict
) -> Fit:
    (best, *rivals), reports, unknowns = found, problem.reports, problem.unknowns
    expected, jacobian = problem.linearise(best.place)
    uncertainty = Uncertainty(best, jacobian[reports.known])
    values = {name: x if x.ndim else float(x) for name, x in unknowns.params(best.place).items()}
    bounds = dict(lower_bounds=unknowns.box.low, upper_bounds=unknowns.box.high, begin=reports.begin)
    attrs = datasets.attrs("fit", model, timeline, values, **settings, **bounds)
    return Fit(
        model.replace(params=timeline.fixed | values),
        _series(reports, expected, best.noise).assign_attrs(attrs),
        uncertainty.converged,
        tuple(doubts(unknowns.box.labels, uncertainty, rivals, np.diff(reports.edges)[reports.known])),
        unknowns,
        uncertainty,
        not (timeline.varying or timeline.gaps),
    )


def _series(reports: Reports, expected: np.ndarray, noise: Noise) -> xr.Dataset:
    columns = dict(
        cases=(reports.counts, "reported cases"),
        expected=(expected, "expected cases"),
        cases_low=(noise.quantile(0.025, expected), "2.5 % quantile of the count"),
        cases_high=(noise.quantile(0.975, expected), "97.5 % quantile of the count"),
    )
    variables = {name: ("time", values, dict(long_name=text)) for name, (values, text) in columns.items()}
    return xr.Dataset(variables, reports.clock.coordinates(reports.edges[1:]))
