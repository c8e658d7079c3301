"""The practical limit: a vectorised C kernel for malaria_immunity alone, compiled for this processor."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import Case
from benchmarks.peers import Solver, UnavailableError

SETTINGS = tuple(range(4, 1025))  # Runge–Kutta steps in a period
PARAMETERS = (
    *("mu_h", "d_h", "alpha_n", "alpha_m", "alpha_v", "beta", "theta", "eta_n", "eta_m", "eta_r", "gamma_n"),
    *("gamma_m", "delta_n", "delta_m", "nu_n", "nu_m", "nu_v", "mu_v", "d_v", "a", "b", "period"),
)


def solver(case: Case, steps: int) -> Solver:
    if not case.model_name.startswith("malaria_immunity"):
        raise UnavailableError("written for malaria_immunity alone")
    kernel = _library().r0

    def solve(points: dict[str, Any]) -> np.ndarray:
        columns = [np.ascontiguousarray(points[name], float) for name in PARAMETERS]
        addresses = np.array([column.ctypes.data for column in columns], np.uintp)
        strides = np.array([column.size > 1 for column in columns], ctypes.c_long)
        result = np.empty(max(column.size for column in columns))
        kernel(ctypes.c_long(result.size), steps, addresses.ctypes, strides.ctypes, result.ctypes)
        return result

    return solve


@functools.cache
def _library() -> ctypes.CDLL:
    if shutil.which("cc") is None:
        raise UnavailableError("there is no C compiler (cc)")
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), Path(folder, "kernel.so")
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
        build = subprocess.run(["cc", *flags, source, "-o", library, "-lm"], capture_output=True, text=True)
        if build.returncode:
            raise UnavailableError(f"cc failed: {build.stderr.strip()[:200]}")
        return ctypes.CDLL(str(library))
