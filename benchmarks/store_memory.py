"""Peak memory of a sweep into a store, for one million points and for ten million.

    python -m benchmarks.store_memory

Each sweep has a process of its own. A first, small one fills a compilation cache, or the compiler's memory
would set both peaks and hide any growth. It fails if the ratio exceeds 1.5. POSIX only.
"""

import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxseason as js

COLUMNS = 1000
LARGEST_RATIO = 1.5


def field(t: Any, y: Any, p: Any) -> tuple[dict, dict]:
    new = p.beta * (1 + 0.5 * jnp.cos(2 * jnp.pi * t)) * y.S * y.I
    return dict(S=1 - y.S - new, I=new - p.gamma * y.I), dict(I=new)


def peak_megabytes(count: int, folder: Path) -> float:
    jax.config.update("jax_compilation_cache_dir", str(folder / "cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    model = js.Model(field, dict(S=1.0, I=0.0), "I", dict(beta=1.0, gamma=1.0), 1.0, time_unit="year")
    grid = dict(beta=np.linspace(0.5, 4, count // COLUMNS), gamma=np.linspace(1, 4, COLUMNS))
    result = js.sweep(model, grid, gradients="all", store=folder / f"{count}.zarr")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    np.testing.assert_allclose(result.r0, result.beta / result.gamma, rtol=1e-6)
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def in_new_process(count: int, folder: Path) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(peak_megabytes, (count, folder))


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        _, small, large = (in_new_process(count, Path(folder)) for count in (10**4, 10**6, 10**7))
    print(f"1,000,000 points: {small:.0f} MB\n10,000,000 points: {large:.0f} MB\nratio: {large / small:.2f}")
    return int(large > LARGEST_RATIO * small)


if __name__ == "__main__":
    sys.exit(main())
