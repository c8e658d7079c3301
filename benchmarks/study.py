"""Time a global study beside a sweep of the same points. Run it while the machine does nothing else.

The study draws a Latin hypercube over ten parameters of zika:ecuador, sweeps it, and computes the PRCC and
the distribution of R0. The target is at most 1.5 times the sweep. Both are timed after compilation.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxseason as js

PARAMETERS = ["beta", "alpha_h", "alpha_v", "q", "gamma_a", "gamma_s", "gamma_r", "nu_v", "mu_v", "d_v"]


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def measure(samples: int, repeats: int) -> str:
    model = js.catalogue.load("zika:ecuador")
    study = js.study(model, PARAMETERS, samples=samples)
    table = study["r0"].to_dataframe()[PARAMETERS]
    np.testing.assert_allclose(js.sweep(model, table)["r0"], study["r0"], rtol=2e-6)
    runs = lambda: js.study(model, PARAMETERS, samples=samples), lambda: js.sweep(model, table)
    studying, sweeping = np.min([[seconds(run) for run in runs] for _ in range(repeats)], axis=0)
    return (
        f"{samples:,} samples of {len(PARAMETERS)} parameters, {study.attrs['flagged']:,} flagged, best of "
        f"{repeats}: study {studying:.2f} s, sweep {sweeping:.2f} s, ratio {studying / sweeping:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3)
    print(measure(**vars(parser.parse_args())))
