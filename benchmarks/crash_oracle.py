"""R0 to about 1e-8 where the vectors crash through hundreds of decades. It shares no code with jaxseason.

The vectors' stages follow y' = (A(t) − diag(c(t) y)) y. LSODA integrates ln y from edge to edge, so nothing
underflows. F and V are tabled along that orbit, at the nodes of `quick_oracle`'s collocation, whose products
are rescaled. Steps are halved where the vectors change fast, and then everywhere until two meshes agree.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq, root

from benchmarks.quick_oracle import NODES, log_radius

_AGREEMENT, _CLOSED, _NUDGE = 1e-8, 1e-9, 4e-6
_LONGEST_STEP, _ROUGHNESS, _MOST_HALVINGS, _MOST_DOUBLINGS = 4.0, 1e-2, 16, 6
_TIGHT, _LOOSE = 1e-12, 1e-6  # tolerances of ln y
_LEAST_FED, _LAGGING = math.log(1e-12), math.log(1e-6)  # of a stage over the one that feeds it
_FIRST_INSTANTS = 2e-3  # of a piece's steps
_LEADING_TERM = np.linalg.inv(np.vander([0.0, *NODES]))[0]


class Equations(NamedTuple):
    period: float
    edges: np.ndarray  # the times of jumps, kinks and ends of square roots
    stages: Callable[[float], tuple[list[list[float]], list[float]]]  # A and c, at one time
    matrices: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # F and V; y on a last axis
    held: bool = False  # the coefficients are constant between edges, so there is no square root to smooth


class _Solution(NamedTuple):
    cuts: np.ndarray  # the ends of the steps. Piece k runs from k to k + 1
    start: np.ndarray  # ln y at t = 0
    log_r0: float


def turns(temperature: Callable, period: float, levels: Iterable[float]) -> np.ndarray:
    """The times at which a smooth temperature crosses a level, and near which it may graze one."""
    t = np.linspace(0, period, 16 * math.ceil(period) + 1)
    values = temperature(t)
    crossings = [
        brentq(lambda x, level: temperature(x) - level, t[k], t[k + 1], (level,), xtol=1e-14)
        for level in levels
        for k in np.flatnonzero(np.diff(values > level))
    ]
    return np.append(crossings, t[1:-1][np.diff(np.diff(values) > 0)])


def r0(equations: Equations) -> float:
    """0 where the vectors die out, or never pass the infection on."""
    solution = _solved(equations)
    return math.exp(solution.log_r0) if solution else 0.0


def r0_and_elasticities(
    equations_at: Callable[[Mapping], Equations], params: Mapping, wrt: tuple[str, ...]
) -> tuple[float, list[float]]:
    """By central differences. Where R0 is 0, the elasticities are NaN."""
    equations = equations_at(params)
    if not (at := _solved(equations)):
        return 0.0, [np.nan] * len(wrt)

    def nudged(name: str, step: float) -> float:
        moved = equations_at({**params, name: params[name] * math.exp(step)})
        if len(_edges(moved)) != len(_edges(equations)):
            raise ArithmeticError("A nudge adds or removes an edge.")
        return _growth(*_tabled(moved, at.cuts, _periodic_start(moved, at.start)), at.log_r0)

    growth = functools.partial(_growth, *_tabled(equations, at.cuts, at.start))
    fall = growth(at.log_r0 - _NUDGE) - growth(at.log_r0 + _NUDGE)
    return math.exp(at.log_r0), [(nudged(name, _NUDGE) - nudged(name, -_NUDGE)) / fall for name in wrt]


def _solved(equations: Equations) -> _Solution | None:
    level = np.zeros(len(equations.stages(0.0)[1]))
    if not _persists(equations, level):
        return None
    start = _periodic_start(equations, level)
    cuts, coarse = _fitted_cuts(equations, start), math.nan
    for _ in range(_MOST_DOUBLINGS + 1):
        fine = _log_root(*_tabled(equations, cuts, start), coarse)
        if fine == -math.inf:
            return None
        if abs(fine - coarse) < _AGREEMENT:
            return _Solution(cuts, start, fine)
        cuts, coarse = _halved(cuts, np.ones(len(cuts) - 1, bool)), fine
    raise ArithmeticError("The meshes do not agree.")


def _edges(equations: Equations) -> np.ndarray:
    return np.unique([0.0, *equations.edges % equations.period, equations.period])


def _stretch(held: bool, x: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
    """The share of a piece's time at the share x of its steps, and its slope. It smooths a square root."""
    share, slope = (x, 1.0) if held else (x * x * (3 - 2 * x), 6 * x * (1 - x))
    return share * (1 - 1e-10 * held), slope  # the last node stays on its own side of a jump


def _path(equations: Equations, start: np.ndarray, places: np.ndarray, crowded: bool = True) -> np.ndarray:
    """ln y at increasing `places`, which are counted in pieces and hold the end of each."""

    def rates(logs: np.ndarray, x: float, opening: float, length: float) -> list[float]:
        share, slope = _stretch(equations.held, x)
        A, crowding = fixed or equations.stages(opening + length * share)
        u = logs.tolist()
        # The caps spare a trial step an overflow. No solution reaches them.
        gains = [
            sum(a * math.exp(min(v - own, 200)) for a, v in zip(row, u, strict=True) if a)
            for row, own in zip(A, u, strict=True)
        ]
        losses = [c * math.exp(min(own, 200)) * crowded for c, own in zip(crowding, u, strict=True)]
        return [length * slope * (gain - loss) for gain, loss in zip(gains, losses, strict=True)]

    edges, found, logs = _edges(equations).tolist(), [], start
    bounds = places.searchsorted(np.arange(len(edges)), "right")
    for k, (opening, closing) in enumerate(itertools.pairwise(edges)):
        middle = equations.stages((opening + closing) / 2)
        fixed = middle if equations.held else None
        piece = functools.partial(rates, opening=opening, length=closing - opening)
        found.append(_over_piece(piece, np.array(middle[0]) > 0, logs, places[bounds[k] : bounds[k + 1]] - k))
        logs = found[-1][-1]
    return np.concatenate(found)


def _over_piece(rates: Callable, feeds: np.ndarray, logs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`feeds[i, j]` says whether stage j feeds stage i.

    A stage far below its feeder catches up in the first instants, while its feed is still lost in rounding.
    It soon forgets them, so it starts no lower than `_LEAST_FED`, and with a loose tolerance.
    """
    feeder = np.where(feeds, logs, -np.inf).max(1)
    logs, lagging = np.maximum(logs, feeder + _LEAST_FED), logs < feeder + _LAGGING
    if not lagging.any():
        return _integrated(rates, logs, [0.0, *shares], _TIGHT)
    early = shares <= _FIRST_INSTANTS
    tolerances = np.where(lagging, _LOOSE, _TIGHT)
    first = _integrated(rates, logs, [0.0, *shares[early], _FIRST_INSTANTS], tolerances)
    return np.vstack([first[:-1], _integrated(rates, first[-1], [_FIRST_INSTANTS, *shares[~early]], _TIGHT)])


def _integrated(
    rates: Callable, start: np.ndarray, times: list[float], atol: np.ndarray | float
) -> np.ndarray:
    """The state at each time but the first."""
    limits = dict(rtol=3e-14, atol=atol, tcrit=times[-1:], hmax=0.1, mxstep=10**5)
    path, report = odeint(rates, start, times, full_output=True, **limits)
    if report["message"] != "Integration successful.":
        raise ArithmeticError(report["message"])
    return path[1:]


def _lap(equations: Equations, start: np.ndarray, crowded: bool = True) -> np.ndarray:
    return _path(equations, start, np.arange(1.0, len(_edges(equations))), crowded)[-1]


def _persists(equations: Equations, logs: np.ndarray) -> bool:
    """Whether a few vectors multiply. The least and the greatest growth of a stage bound their multiplier."""
    for _ in range(50):
        growth = _lap(equations, logs, crowded=False) - logs
        if growth.min() > 0 or growth.max() < 0:
            return bool(growth.min() > 0)
        logs = logs + growth - (logs + growth).max()
    raise ArithmeticError("The vectors neither multiply nor die out.")


def _periodic_start(equations: Equations, logs: np.ndarray) -> np.ndarray:
    """Vectors that fill their capacity forget their start within a lap. Others take Powell's method."""
    for _ in range(3):
        before, logs = logs, _lap(equations, logs)
        if abs(logs - before).max() < _CLOSED:
            return logs
    found = root(lambda x: _lap(equations, x) - x, logs, tol=1e-12, options=dict(eps=1e-12))
    if abs(found.fun).max() > 10 * _CLOSED:
        raise ArithmeticError("No orbit was found.")
    return found.x


def _at_nodes(equations: Equations, cuts: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' places [steps, nodes], and y there."""
    places = np.column_stack([cuts[:-1, None] + np.diff(cuts)[:, None] * NODES[:-1], cuts[1:]])
    return places, np.exp(_path(equations, start, places.ravel())).reshape(*places.shape, -1)


def _halved(cuts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.sort(np.append(cuts, ((cuts[:-1] + cuts[1:]) / 2)[chosen]))


def _fitted_cuts(equations: Equations, start: np.ndarray) -> np.ndarray:
    """Steps in which a polynomial follows the vectors, who may fill their capacity within an hour."""
    counts = np.ceil(np.diff(_edges(equations)) / _LONGEST_STEP).astype(int) + (0 if equations.held else 2)
    cuts = np.concatenate([*(k + np.arange(n) / n for k, n in enumerate(counts)), [len(counts)]])
    for _ in range(_MOST_HALVINGS):
        y = _at_nodes(equations, cuts, start)[1][..., -1]
        with_starts = np.column_stack([np.roll(y[:, -1], 1), y])
        rough = abs(with_starts @ _LEADING_TERM) > _ROUGHNESS * y.max()
        if not rough.any():
            break
        cuts = _halved(cuts, rough)
    return cuts


def _tabled(equations: Equations, cuts: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    """F and V at the nodes, in units of their steps."""
    places, y = _at_nodes(equations, cuts, start)
    edges, piece = _edges(equations), cuts[:-1, None].astype(int)
    share, slope = _stretch(equations.held, places - piece)
    lengths = np.diff(edges)[piece]
    dt = lengths * slope * np.diff(cuts)[:, None]
    return [matrix * dt[..., None, None] for matrix in equations.matrices(edges[piece] + lengths * share, y)]


def _growth(F: np.ndarray, V: np.ndarray, log_lambda: float) -> float:
    """ln ρ(W(λ)). Each step's mean growth is taken out of it, which keeps a long step stable."""
    mean = np.linalg.eigvals((F * math.exp(-log_lambda) - V).mean(1)).real.max(-1)
    return float(log_radius(F, V, np.repeat(mean[:, None], len(NODES), 1), log_lambda))


def _log_root(F: np.ndarray, V: np.ndarray, guess: float) -> float:
    growth, near, step = functools.cache(functools.partial(_growth, F, V)), guess, 1e-5
    if math.isnan(guess):
        averaged = abs(np.linalg.eigvals(F.sum((0, 1)) @ np.linalg.inv(V.sum((0, 1))))).max()
        if not averaged:
            return -math.inf
        near, step = math.log(averaged), 0.25
    step = math.copysign(step, growth(near))
    while growth(near) * growth(near + step) > 0:
        near, step = near + step, 2 * step
    return brentq(growth, near, near + step, xtol=1e-11)
