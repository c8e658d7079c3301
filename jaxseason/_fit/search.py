"""From a Latin hypercube to the most likely place."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from jaxseason._fit.noise import Noise
from jaxseason._fit.problem import BLOCK, FitProblem
from jaxseason._model.errors import ModelError

_MARGIN = 1e-9  # SciPy starts strictly inside the bounds
_EVALUATIONS = 50  # between two estimates of the dispersion
_ROUGH_ROUNDS, _FINAL_ROUNDS = 3, 8
_RETREATS = (0.0, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, 1.0)
_BLOCKS_PER_START = 4  # for the progress bar


class Candidate(NamedTuple):
    place: np.ndarray
    expected: np.ndarray  # in the intervals that have a count
    noise: Noise
    log_likelihood: float


def search(
    problem: FitProblem,
    noise: Noise,
    samples: int,
    starts: int,
    seed: int,
    progress: Callable[[int, int], None],
) -> list[Candidate]:
    """The refined starts, the best first. Only that one is refined at full accuracy."""
    places, rough = _design(problem, samples, seed), problem.roughly()
    blocks = np.split(places, range(BLOCK, len(places), BLOCK))
    total = len(blocks) + _BLOCKS_PER_START * (starts + 1)
    screened: list[Candidate] = []
    for done, block in enumerate(blocks, 1):
        rows = rough.screen(block)[:, problem.reports.known]
        screened += [_candidate(place, row, noise) for place, row in zip(block, rows, strict=True)]
        progress(done, total)
    origins, refined = _ranked(screened)[:starts], []
    for done, start in enumerate(origins, 1):
        refined.append(_refined(rough, start, _ROUGH_ROUNDS, 1e-5))
        progress(len(blocks) + _BLOCKS_PER_START * done, total)
    if not (found := _polished(problem, refined, origins)):
        raise ModelError(
            "No sample within the bounds gives a usable run. Change the bounds, or raise samples. "
            f"In one of them: {problem.failure(origins[0].place) if origins else rough.failure(places[0])}"
        )
    progress(total, total)
    return found


def _design(problem: FitProblem, samples: int, seed: int) -> np.ndarray:
    """The first sample gives way to the model's own values."""
    own = problem.unknowns.place(problem.unknowns.guess)
    places = qmc.LatinHypercube(len(own), rng=seed).random(samples)
    places[0] = np.where(np.isnan(own), places[0], own)
    return places


def _candidate(place: np.ndarray, expected: np.ndarray, noise: Noise) -> Candidate:
    if np.isnan(expected).any():
        return Candidate(place, expected, noise, -np.inf)
    noise = noise.tuned(expected)
    return Candidate(place, expected, noise, noise.log_likelihood(expected))


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    usable = (candidate for candidate in candidates if np.isfinite(candidate.log_likelihood))
    return sorted(usable, key=lambda candidate: -candidate.log_likelihood)


def _polished(problem: FitProblem, refined: list[Candidate], origins: list[Candidate]) -> list[Candidate]:
    """A rough search may end just past the edge of the usable runs. If so, go back towards its origin."""
    pairs = sorted(zip(refined, origins, strict=True), key=lambda pair: -pair[0].log_likelihood)
    for index, (candidate, origin) in enumerate(pairs):
        for share in _RETREATS:
            start = candidate._replace(place=candidate.place + share * (origin.place - candidate.place))
            if np.isfinite((best := _refined(problem, start, _FINAL_ROUNDS, 1e-9)).log_likelihood):
                return [best, *_ranked([rival for rival, _ in pairs[index + 1 :]])]
    return []


def _refined(problem: FitProblem, start: Candidate, rounds: int, tolerance: float) -> Candidate:
    """Trust-region Gauss–Newton steps, in turns with new estimates of the dispersion."""

    @functools.lru_cache(2)
    def linearised(*place: float) -> tuple[np.ndarray, ...]:
        return tuple(part[problem.reports.known] for part in problem.linearise(np.array(place)))

    def residuals(place: np.ndarray, noise: Noise) -> np.ndarray:
        return noise.residuals(linearised(*place)[0])[0]

    def jacobian(place: np.ndarray, noise: Noise) -> np.ndarray:
        expected, slopes = linearised(*place)
        return noise.residuals(expected)[1][:, None] * slopes

    place = start.place.clip(_MARGIN, 1 - _MARGIN)
    best = _candidate(place, linearised(*place)[0], start.noise)
    options = dict(bounds=(0.0, 1.0), ftol=tolerance, xtol=1e-10, gtol=1e-15, max_nfev=_EVALUATIONS)
    for _ in range(rounds if np.isfinite(best.log_likelihood) else 0):
        with np.errstate(all="ignore"):  # SciPy divides by a Jacobian that may be 0
            place = optimize.least_squares(residuals, place, jacobian, args=(best.noise,), **options).x
        place = place.clip(_MARGIN, 1 - _MARGIN)
        before, best = best, _ranked([_candidate(place, linearised(*place)[0], best.noise), best])[0]
        if best.log_likelihood - before.log_likelihood < 1e-3:
            break
    return best
