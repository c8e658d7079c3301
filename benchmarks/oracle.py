"""R0 of a linear periodic system to 1e-9, by SciPy alone. It shares no code or method with jaxseason.

LSODA integrates the monodromy matrix from jump to jump, rescaled as it goes so that nothing overflows. Each
irreducible block is solved by itself, so that one strain cannot push another below the tolerance.
"""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

Matrix = Callable[[float], np.ndarray]
Matrices = Callable[[float], tuple[np.ndarray, np.ndarray]]
Piece = tuple[float, float]

_ROUGH, _TIGHT = 1e-6, 1e-12
_LOG_LIMIT = 80.0  # an R0 below exp(−80) is reported as 0


def r0(F: Matrix, V: Matrix, period: float, jumps: Iterable[float] = ()) -> float:
    """The λ at which x' = (F(t)/λ − V(t)) x neither grows nor decays over a period, or 0 if there is none."""
    return r0_of_pair(lambda t: (F(t), V(t)), period, jumps)


def r0_of_pair(matrices: Matrices, period: float, jumps: Iterable[float] = ()) -> float:
    """`r0`, for one function that returns both F and V."""
    pieces = _pieces(period, jumps)
    F, V = _means(matrices, pieces)
    count, labels = connected_components((F != 0) | (V != 0), connection="strong")
    blocks = [np.ix_(labels == label, labels == label) for label in range(count)]
    roots = [
        _root(matrices if count == 1 else _restricted(matrices, block), pieces, F[block], V[block])
        for block in blocks
        if F[block].any()
    ]
    return max(roots, default=0.0)


def periodic_solution(
    coefficients: Callable[[float], tuple[float, float]], period: float, jumps: Iterable[float] = ()
) -> Callable[[float], float] | None:
    """The attracting periodic z of z' = source − loss z, or None. `coefficients(t)` gives source and loss."""

    def solve(start: float) -> list:
        solutions, y = [], np.array([start, 0.0])
        for piece in pieces:
            field = functools.partial(rates, piece=piece)
            run = solve_ivp(field, piece, y, "DOP853", dense_output=True, **options)
            if not run.success:
                raise ArithmeticError(run.message)
            solutions.append(run.sol)
            y = run.y[:, -1]
        return solutions

    def rates(t: float, y: np.ndarray, piece: Piece) -> list[float]:
        source, loss = coefficients(_inside(t, piece))
        return [source - loss * y[0], loss]

    pieces, options = _pieces(period, jumps), dict(rtol=1e-13, atol=1e-14, max_step=period / 100)
    if sum((b - a) * np.mean([coefficients(t)[1] for t in _samples(a, b)]) for a, b in pieces) < -1:
        return None  # far from attracting, and z could overflow
    end, decay = solve(0.0)[-1](period)
    if decay <= 0:
        return None
    solutions, starts = solve(end / -np.expm1(-decay)), np.array([start for start, _ in pieces])
    return lambda t: solutions[starts.searchsorted(t, "right") - 1](t)[0]


def _pieces(period: float, jumps: Iterable[float]) -> list[Piece]:
    edges = np.unique([0.0, period, *np.mod(list(jumps), period)]).tolist()
    return [(start, end) for start, end in itertools.pairwise(edges) if end - start > 1e-13 * period]


def _inside(t: float, piece: Piece) -> float:
    """Keep off a piece's ends, where rounding decides which side of a jump a time is on."""
    margin = 1e-13 * piece[1] + 1e-12 * (piece[1] - piece[0])
    return min(max(t, piece[0] + margin), piece[1] - margin)


def _samples(start: float, end: float) -> list[float]:
    return np.linspace(start, end, 129)[1::2].tolist()


def _means(matrices: Matrices, pieces: list[Piece]) -> np.ndarray:
    total = sum((b - a) * np.mean([matrices(t) for t in _samples(a, b)], 0) for a, b in pieces)
    return total / pieces[-1][1]


def _restricted(matrices: Matrices, block: tuple) -> Matrices:
    def restricted(t: float) -> tuple[np.ndarray, np.ndarray]:
        F, V = matrices(t)
        return F[block], V[block]

    return restricted


def _root(matrices: Matrices, pieces: list[Piece], mean_F: np.ndarray, mean_V: np.ndarray) -> float:
    """Brent's method at a rough tolerance, then secant steps at a tight one."""
    rough = functools.cache(lambda x: _log_radius(matrices, pieces, x, _ROUGH))
    near = np.log(abs(np.linalg.eigvals(mean_F @ np.linalg.inv(mean_V))).max())
    step = 0.25 if rough(near) > 0 else -0.25
    while rough(near) * rough(near + step) > 0:
        near, step = near + step, 2 * step
        if abs(near) > _LOG_LIMIT:
            if step > 0:
                raise ArithmeticError("V is not stable.")
            return 0.0
    x = brentq(rough, near, near + step, xtol=1e-5)
    slope = (rough(x + 1e-2) - rough(x - 1e-2)) / 2e-2
    value = _log_radius(matrices, pieces, x, _TIGHT)
    for _ in range(12):
        step = -value / slope
        if abs(step) < 1e-8:  # the slope is good to 1 %, so this step leaves 1e-10
            return float(np.exp(x + step))
        x, before, value = x + step, value, _log_radius(matrices, pieces, x + step, _TIGHT)
        slope = (value - before) / step
    raise ArithmeticError("The secant steps did not settle.")


def _log_radius(matrices: Matrices, pieces: list[Piece], log_lambda: float, rtol: float) -> float:
    product, log_size = np.eye(len(matrices(0.0)[0])), 0.0
    for piece in pieces:
        product, growth = _propagate(matrices, piece, np.exp(-log_lambda), product, rtol)
        log_size += growth
    return log_size + np.log(max(abs(np.linalg.eigvals(product)).max(), 1e-300))


def _propagate(
    matrices: Matrices, piece: Piece, weight: float, start: np.ndarray, rtol: float
) -> tuple[np.ndarray, float]:
    """The matrix at the piece's end, with the sum of its entries kept, and the log of the factor left out."""
    n = len(start)
    rows, columns = np.indices((n, n))

    def parts(y: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray, float]:
        F, V = matrices(_inside(t, piece))
        A = weight * F - V
        change = (y[:-1].reshape(n, n) @ A.T).ravel()
        return A, change, change.sum() / y[:-1].sum()

    def rates(y: np.ndarray, t: float) -> np.ndarray:
        _, change, growth = parts(y, t)
        return np.concatenate((change - growth * y[:-1], (growth,)))

    def banded_jacobian(y: np.ndarray, t: float) -> np.ndarray:
        """Without the rescaling's own derivative, which the corrector can do without."""
        A, _, growth = parts(y, t)
        band = np.zeros((2 * n - 1, n))
        band[rows - columns + n - 1, columns] = A - growth * np.eye(n)
        return np.hstack([np.tile(band, n), np.zeros((2 * n - 1, 1))])

    atol = np.append(np.full(n * n, rtol * 1e-8), rtol)
    limits = dict(rtol=rtol, atol=atol, tcrit=piece[1:], hmax=(piece[1] - piece[0]) / 16, mxstep=10**6)
    y = np.append(start.T.ravel(), 0.0)
    path, report = odeint(
        rates, y, piece, Dfun=banded_jacobian, ml=n - 1, mu=n - 1, full_output=True, **limits
    )
    if report["message"] != "Integration successful.":
        raise ArithmeticError(report["message"])
    return path[-1, :-1].reshape(n, n).T, path[-1, -1]
