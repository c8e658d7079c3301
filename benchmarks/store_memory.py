"""Peak memory of a sweep into a store, on the device's back end, from 100,000 points to ten million.

    python -m benchmarks.store_memory

Each sweep has a process of its own. A first, small one fills a compilation cache, or the compiler's memory
would set the peaks and hide any growth. It fails if the ratio exceeds 1.5. POSIX only.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxseason as js

COUNTS, COLUMNS = (10**5, 10**6, 10**7), 1000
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
    os.environ.setdefault("JAXSEASON_BACK_END", "device")
    with tempfile.TemporaryDirectory() as folder:
        _, *peaks = (in_new_process(count, Path(folder)) for count in (COUNTS[0] // 2, *COUNTS))
    for count, peak in zip(COUNTS, peaks, strict=True):
        print(f"{count:,} points: {peak:.0f} MB")
    print(f"ratio: {peaks[-1] / peaks[0]:.2f}")
    return int(peaks[-1] > LARGEST_RATIO * peaks[0])


if __name__ == "__main__":
    sys.exit(main())
