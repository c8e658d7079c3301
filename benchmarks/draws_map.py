"""Time and peak memory of 100 draws of the Aedes model over the land of Africa, into a store, with its map.

It reads the NCEP temperatures from the folder that JAXSEASON_DATA names, and needs the extra `maps`. POSIX
only.
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from benchmarks.aedes_model import MODEL
from benchmarks.references import RESULTS


def main() -> None:
    start = time.perf_counter()
    file = Path(os.environ["JAXSEASON_DATA"]) / "ncep_air.mon.ltm.nc"
    climate = js.read_climatology(file, box=(-20, 55, -35, 38))
    rng = np.random.default_rng(0)
    draws = pd.DataFrame({x: MODEL.params[x] * rng.lognormal(0, 0.3, 100) for x in ("K", "biting")})
    with tempfile.TemporaryDirectory() as folder:
        result = js.r0_map(MODEL, climate, grid=dict(draw=draws), land=True, store=Path(folder) / "map.zarr")
        mapped = time.perf_counter()
        summary = js.summarise(result)
    RESULTS.mkdir(exist_ok=True)
    for variable in ("probability", "median"):
        js.plot.save(js.plot.summary(summary, variable=variable), RESULTS / f"aedes_{variable}.png")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )
    land = summary["land_area"] > 0
    print(
        f"{land.sum().item()} cells × {len(draws)} draws, {summary['flagged'].where(land).sum().item():.0f} "
        f"flagged. The map took {mapped - start:.0f} s, and its summary and pictures "
        f"{time.perf_counter() - mapped:.1f} s. In all {time.process_time():.0f} s of CPU time, and "
        f"{peak:.0f} MB at the peak. The pictures are in {RESULTS}."
    )


if __name__ == "__main__":
    main()
