"""Fourier collocation of the next-generation operator (Breda, De Reggi & Ripoll, arXiv:2509.00847).

R0 is the spectral radius of F (d/dt + V)⁻¹ on trigonometric polynomials. The points go to LAPACK in batches.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import circulant

from benchmarks.cases import Case
from benchmarks.equations import ARRAYS, Equations
from benchmarks.peers import Solver

SETTINGS = (*range(3, 65, 2), *range(65, 258, 8))  # nodes
_BATCH_ENTRIES = 2**18  # so that a batch's matrices stay in cache


def solver(case: Case, nodes: int, *, reduced: bool = False) -> Solver:
    """`reduced` keeps only the compartments that receive new infections in the eigenvalue problem."""
    derivative = derivative_matrix(nodes)
    batch = max(1, _BATCH_ENTRIES // (nodes * case.equations.size) ** 2)

    def solve(points: dict[str, Any]) -> np.ndarray:
        swept = {name: value[:, None] for name, value in points.items() if np.ndim(value)}
        starts = range(0, len(next(iter(swept.values()))), batch)
        parts = [{name: value[i : i + batch] for name, value in swept.items()} for i in starts]
        return np.concatenate([_r0(case.equations, points, part, derivative, reduced) for part in parts])

    return solve


def derivative_matrix(nodes: int) -> np.ndarray:
    """d/dt on an odd number of equally spaced nodes, for a period of 1."""
    k = np.arange(1, nodes)
    return circulant(np.append(0.0, np.pi * (-1.0) ** k / np.sin(np.pi * k / nodes)))


def _r0(model: Equations, fixed: dict, swept: dict, derivative: np.ndarray, reduced: bool) -> np.ndarray:
    p, nodes, n = SimpleNamespace(**fixed | swept), len(derivative), model.size
    shape = (len(next(iter(swept.values()))), nodes)
    t, D = np.arange(nodes) * (model.period(p) / nodes), derivative / model.period(p)
    z = _orbit(model, t, p, D, shape) if model.orbit else None
    F, V = (np.broadcast_to(matrix, (*shape, n, n)) for matrix in model.linearised(t, z, p, ARRAYS))
    transitions = _block_diagonal(V) + np.kron(D, np.eye(n))
    if not reduced:
        return abs(np.linalg.eigvals(np.linalg.solve(transitions, _block_diagonal(F)))).max(-1)
    receiving = F.any((0, 1, 3))
    arrivals = np.kron(np.eye(nodes), np.eye(n)[:, receiving])
    generation = _block_diagonal(F[:, :, receiving]) @ np.linalg.solve(transitions, arrivals)
    return abs(np.linalg.eigvals(generation)).max(-1)


def _orbit(model: Equations, t: np.ndarray, p: Any, D: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    source, loss = (np.broadcast_to(part, shape)[..., None] for part in model.orbit(t, p, ARRAYS))
    return np.linalg.solve(D + loss * np.eye(len(t)), source)[..., 0]


def _block_diagonal(blocks: np.ndarray) -> np.ndarray:
    count, nodes, rows, columns = blocks.shape
    whole, node = np.zeros((count, nodes, rows, nodes, columns)), np.arange(nodes)
    whole[:, node, :, node] = blocks.swapaxes(0, 1)
    return whole.reshape(count, nodes * rows, nodes * columns)
