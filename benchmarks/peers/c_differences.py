"""The C kernel, run once more for each parameter, as forward differences need."""

import numpy as np

from benchmarks.cases import Case
from benchmarks.peers import Solver, c_kernel

SETTINGS = c_kernel.SETTINGS


def solver(case: Case, steps: int) -> Solver:
    kernel = c_kernel.solver(case, steps)

    def solve(points: dict[str, np.ndarray]) -> np.ndarray:
        for name in c_kernel.PARAMETERS:
            kernel(points | {name: points[name] * (1 + 1e-6)})
        return kernel(points)

    return solve
