"""R0 and its elasticities to 1e-8 in a tenth of a second, by NumPy alone. It shares no code with jaxseason.

It is told the equations by hand, and where they are not smooth. Five-stage Radau collocation, of order 9,
takes all the steps of a period at once, on meshes that double until two agree. Elasticities are central
differences. `oracle` is slower, and checks this one.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

_STAGES = 5
NODES = (legendre.legroots([0] * (_STAGES - 1) + [-1, 1]).real + 1) / 2
_POWERS = np.arange(1, _STAGES + 1)
_TABLEAU = (NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(NODES[:, None] ** (_POWERS - 1))
_AGREEMENT, _NUDGE, _EXTINCT = 1e-8, 1e-5, 1e-100
_FIRST_STEPS, _MOST_DOUBLINGS = 32, 8


class Equations(NamedTuple):
    """The functions take an array of times, and the uninfected along a last axis."""

    period: float
    edges: np.ndarray  # the times of jumps, kinks and ends of square roots
    start: np.ndarray  # a state from which Newton's method finds the attracting orbit
    rates: Callable[[np.ndarray, np.ndarray], np.ndarray]  # must take a complex state too
    gap: Callable[[np.ndarray, np.ndarray], np.ndarray]  # changes sign where the state makes a kink
    matrices: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # F and V


class _Mesh(NamedTuple):
    """Each piece is stretched by a cosine, which makes a square root smooth and resolves a fast start."""

    counts: np.ndarray  # of each piece's steps
    t: np.ndarray  # [steps, stages]
    dt: np.ndarray


class _Solution(NamedTuple):
    mesh: _Mesh
    kinks: np.ndarray
    y: np.ndarray
    block: tuple  # the strain that decides, or empty where the population dies out
    log_r0: float


def r0_and_elasticities(
    equations_at: Callable[[Mapping], Equations], params: Mapping, wrt: tuple[str, ...]
) -> tuple[float, list[float]]:
    """Where a population dies out, R0 is 0 and the elasticities are NaN."""
    equations, coarse = equations_at(params), None
    for doublings in range(_MOST_DOUBLINGS + 1):
        try:
            # From extinction, Newton's method would go nowhere else.
            fine = _solved(equations, 2**doublings, coarse if coarse and coarse.block else None)
        except ArithmeticError:
            coarse = None
            continue
        if coarse and not coarse.block and not fine.block:
            return 0.0, [np.nan] * len(wrt)
        if coarse and abs(fine.log_r0 - coarse.log_r0) < _AGREEMENT:
            return float(np.exp(fine.log_r0)), _elasticities(equations_at, params, wrt, coarse)
        coarse = fine
    raise ArithmeticError("The meshes do not agree.")


def _elasticities(
    equations_at: Callable[[Mapping], Equations], params: Mapping, wrt: tuple[str, ...], at: _Solution
) -> list[float]:
    def nudged(name: str, step: float) -> float:
        equations = equations_at({**params, name: params[name] * np.exp(step)})
        mesh = _mesh(_edges(equations, at.kinks), at.mesh.counts)
        y = _newton_step(equations, mesh, at.y)  # what one step leaves is even in the nudge, and cancels
        return log_radius(*_strain(equations, mesh, y, at.block), growth, at.log_r0)

    F, V = _strain(equations_at(params), at.mesh, at.y, at.block)
    growth = _local_growth(F, V, at.log_r0)
    fall = log_radius(F, V, growth, at.log_r0 - _NUDGE) - log_radius(F, V, growth, at.log_r0 + _NUDGE)
    return [float((nudged(name, _NUDGE) - nudged(name, -_NUDGE)) / fall) for name in wrt]


def _solved(equations: Equations, fineness: int, last: _Solution | None) -> _Solution:
    mesh, kinks, y = _orbit(equations, fineness, last)
    if y.max() < _EXTINCT:
        return _Solution(mesh, kinks, y, (), -np.inf)
    F, V = equations.matrices(mesh.t, y)
    count, labels = connected_components(((F != 0) | (V != 0)).any((0, 1)), connection="strong")
    blocks = [(..., *np.ix_(labels == label, labels == label)) for label in range(count)]
    roots = [
        (_root(*_strain(equations, mesh, y, block), last.log_r0 if last and count == 1 else np.nan), k)
        for k, block in enumerate(blocks)
        if F[block].any()
    ]
    return _Solution(mesh, kinks, y, blocks[max(roots)[1]], max(roots)[0])


def _edges(equations: Equations, kinks: np.ndarray) -> np.ndarray:
    return np.sort([0.0, *equations.edges % equations.period, *kinks, equations.period])


def _mesh(edges: np.ndarray, counts: np.ndarray) -> _Mesh:
    opening, length, count = (np.repeat(x, counts)[:, None] for x in (edges[:-1], np.diff(edges), counts))
    angle = np.pi * (np.concatenate(list(map(np.arange, counts)))[:, None] + NODES) / count
    share = np.minimum((1 - np.cos(angle)) / 2, 1 - 1e-10)  # the last node stays on its own side of a jump
    return _Mesh(counts, opening + length * share, length * np.sin(angle) * np.pi / (2 * count))


def _orbit(
    equations: Equations, fineness: int, last: _Solution | None
) -> tuple[_Mesh, np.ndarray, np.ndarray]:
    """The state's own kinks become edges, until they stay put."""
    times, y, kinks = (last.mesh.t, last.y, last.kinks) if last else ([0.0], equations.start, np.zeros(0))
    for _ in range(30):
        edges = _edges(equations, kinks)
        mesh = _mesh(edges, fineness * (2 + _FIRST_STEPS * np.diff(edges) / equations.period).astype(int))
        columns = y.reshape(np.size(times), -1).T
        y = _periodic(equations, mesh, np.stack([np.interp(mesh.t, np.ravel(times), x) for x in columns], -1))
        times, before, kinks = mesh.t, kinks, _crossings(equations, mesh, y)
        if len(kinks) == len(before) and np.allclose(kinks, before, 0, 1e-6 * equations.period / fineness**2):
            return mesh, before, y
    raise ArithmeticError("The kinks do not stay put.")


def _crossings(equations: Equations, mesh: _Mesh, y: np.ndarray) -> np.ndarray:
    t, gap = mesh.t.ravel(), equations.gap(mesh.t, y).ravel()
    piece = np.sort(equations.edges % equations.period).searchsorted(t)
    k = np.flatnonzero((gap[:-1] * gap[1:] < 0) & (piece[:-1] == piece[1:]))
    return t[k] + (t[k + 1] - t[k]) * gap[k] / (gap[k] - gap[k + 1])


def _periodic(equations: Equations, mesh: _Mesh, y: np.ndarray) -> np.ndarray:
    for _ in range(200):
        before, y = y, _newton_step(equations, mesh, y)
        if abs(y).max() < _EXTINCT or np.allclose(y, before, 1e-7, 0):
            return y
    raise ArithmeticError("Newton's method finds no orbit.")


def _newton_step(equations: Equations, mesh: _Mesh, y: np.ndarray) -> np.ndarray:
    """The periodic solution of the equations linearised about y."""
    size = y.shape[-1]
    probes = [equations.rates(mesh.t, y + 1e-200j * unit) for unit in np.eye(size)]
    jacobian = np.stack(probes, -1).imag * 1e200
    affine = np.zeros((*mesh.t.shape, size + 1, size + 1))
    affine[..., :size, :size] = jacobian
    affine[..., :size, size] = probes[0].real - (jacobian * y[..., None, :]).sum(-1)
    stages = _stages(affine * mesh.dt[..., None, None])
    reached, span = stages[:, -1].copy(), 1
    while span < len(reached):
        reached[span:], span = reached[span:] @ reached[:-span], 2 * span
    origin = np.linalg.solve(np.eye(size) - reached[-1, :size, :size], reached[-1, :size, size])
    starts = np.vstack([[*origin, 1.0], reached[:-1] @ [*origin, 1.0]])
    return (stages @ starts[:, None, :, None])[..., :size, 0]


def _stages(A: np.ndarray) -> np.ndarray:
    """For x' = A x in steps of length 1, the matrices that take each step's start to its nodes."""
    steps, _, size, _ = A.shape
    coupling = (_TABLEAU[:, None, :, None] * A.swapaxes(1, 2)[:, None]).reshape(steps, _STAGES * size, -1)
    return np.linalg.solve(np.eye(_STAGES * size) - coupling, np.tile(np.eye(size), (_STAGES, 1))).reshape(
        A.shape
    )


def _strain(equations: Equations, mesh: _Mesh, y: np.ndarray, block: tuple) -> list[np.ndarray]:
    return [matrix[block] * mesh.dt[..., None, None] for matrix in equations.matrices(mesh.t, y)]


def _local_growth(F: np.ndarray, V: np.ndarray, log_lambda: float) -> np.ndarray:
    return np.linalg.eigvals(F * np.exp(-log_lambda) - V).real.max(-1)


def log_radius(F: np.ndarray, V: np.ndarray, growth: np.ndarray, log_lambda: float) -> float:
    """`growth` is taken out of the steps and integrated by itself. A good one saves steps."""
    unit = np.eye(F.shape[-1])
    factors = _stages(F * np.exp(-log_lambda) - V - growth[..., None, None] * unit)[:, -1]
    log_size = (growth @ _TABLEAU[-1]).sum()
    while len(factors) > 1:
        factors = np.concatenate([factors, unit[None]]) if len(factors) % 2 else factors
        factors = factors[1::2] @ factors[::2]
        sizes = abs(factors).max((1, 2), keepdims=True)
        factors, log_size = factors / sizes, log_size + np.log(sizes).sum()
    return log_size + np.log(abs(np.linalg.eigvals(factors[0])).max())


def _root(F: np.ndarray, V: np.ndarray, guess: float) -> float:
    """ln R0: by Brent's method if there is no good guess, and then by secant steps."""
    rough = functools.cache(lambda x: log_radius(F, V, _local_growth(F, V, x), x))
    if not (np.isfinite(guess) and rough(guess - 0.01) > 0 > rough(guess + 0.01)):
        near = np.log(abs(np.linalg.eigvals(F.sum((0, 1)) @ np.linalg.inv(V.sum((0, 1))))).max())
        step = 0.25 if rough(near) > 0 else -0.25
        while rough(near) * rough(near + step) > 0:
            near, step = near + step, 2 * step
        guess = brentq(rough, near, near + step, xtol=1e-3)
    radius = functools.partial(log_radius, F, V, _local_growth(F, V, guess))
    x, step, value = guess, 1e-6, radius(guess)
    for _ in range(30):
        x, before, value = x + step, value, radius(x + step)
        step *= value / (before - value)
        if abs(step) < 1e-7:
            return x + step
    raise ArithmeticError("The secant steps did not settle.")
