"""Ibrahim's thesis, chapter 6: trajectories, and R0 beside the thesis's R0^A and [R0].

The ranges of K_r and Pi_r, and the plane of `extinction`, are chosen here. The others are the thesis's.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import curves, planes, trajectories, write_table
from experiments._stand_ins import WITH_RODENTS
from experiments._thresholds import at_presets

CAPACITY, BIRTHS = dict(K_r=(1e4, 1e6)), dict(Pi_r=(0.1, 0.3))
AMONG_RODENTS = dict(beta_r=(0.001, 0.02))  # none of the thesis's planes holds R0 = 1, and this one does


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    _trajectories(np.linspace(0, 365 if small else 7300, 1461), output)
    write_table(at_presets("lassa", WITH_RODENTS), output / "lassa_presets.csv")
    nigeria, extinction = (js.catalogue.load("lassa", preset) for preset in ("nigeria", "extinction"))
    size = 4 if small else 60
    rates = {name: about.range for name, about in nigeria.about.items() if name.startswith("beta_")}
    up = {name: rates[name] for name in ("beta_s", "beta_rh", "beta_hr")}
    shares = [
        planes(nigeria, CAPACITY, up, WITH_RODENTS, size, output / "lassa_planes.png"),
        planes(extinction, CAPACITY, AMONG_RODENTS, WITH_RODENTS, size, output / "lassa_threshold.png"),
    ]
    write_table(pd.concat(shares, ignore_index=True), output / "lassa_shares.csv")
    curves(
        extinction, CAPACITY | BIRTHS | rates | AMONG_RODENTS, WITH_RODENTS, size, output / "lassa_curves.png"
    )


def _trajectories(days: np.ndarray, output: Path) -> None:
    """As printed, rodent births turn negative and take S_r below 0.

    a > 1 cures that, unless the capacity falls below the number of rodents, as it does in `nigeria`.
    """
    models = {name: js.catalogue.load("lassa", name) for name in js.catalogue.presets("lassa")}
    runs = {
        "extinction, a = 1.1": js.simulate(models["extinction"], days, dict(a=1.1)),
        "persistence, a = 1.1": js.simulate(models["persistence"], days, dict(a=1.1)),
        "nigeria, a = 1.1, Lambda = 0": js.simulate(models["nigeria"], days, dict(a=1.1, Lambda=0.0)),
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.ModelWarning)
        runs["nigeria as printed, one year"] = js.simulate(models["nigeria"], np.linspace(0, 365, len(days)))
    for warning in caught:
        print(f"lassa:nigeria as printed: {warning.message}")
    trajectories(runs, ["I_s", "I_r", "S_r"], "lassa", output / "lassa_trajectories.png")
