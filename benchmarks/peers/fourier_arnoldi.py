"""Arnoldi's method on the next-generation operator of the towns alone, with no matrix.

Their V is constant, so (d/dt + V)⁻¹ is a division in Fourier space.
"""

from types import SimpleNamespace

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from benchmarks.cases import Case, each_point
from benchmarks.equations import MIXING, town_transmission
from benchmarks.peers import Solver, UnavailableError

SETTINGS = tuple(range(3, 130, 2))  # nodes


def solver(case: Case, nodes: int) -> Solver:
    if case.model_name != "towns":
        raise UnavailableError("written for the towns alone")
    return lambda points: np.array([_r0(SimpleNamespace(**p), nodes) for p in each_point(points)])


def _r0(p: SimpleNamespace, nodes: int) -> float:
    transmission = town_transmission(np.arange(nodes)[:, None] * 365 / nodes, p)
    s = 2j * np.pi * np.fft.rfftfreq(nodes, 365 / nodes)[:, None]
    infectious = p.sigma / ((s + p.sigma + p.mu) * (s + p.gamma + p.mu))

    def generation(new: np.ndarray) -> np.ndarray:
        cases = np.fft.irfft(infectious * np.fft.rfft(new.reshape(nodes, -1), axis=0), nodes, axis=0)
        return (transmission * (cases @ MIXING.T)).ravel()

    operator = LinearOperator((transmission.size,) * 2, generation, dtype=float)
    return abs(eigs(operator, 1, v0=transmission.ravel(), tol=1e-7, return_eigenvectors=False)[0])
