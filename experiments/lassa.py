"""Ibrahim's thesis, chapter 6: trajectories, and R0 beside the averaged R0.

The ranges of K_r, Pi_r, beta_rh and beta_r are chosen here, and the others are the thesis's.
"""

import warnings
from pathlib import Path

import numpy as np

import jaxseason as js
from experiments._pictures import curves, planes, trajectories, write_table
from experiments._thresholds import averaged_r0

CAPACITY = dict(K_r=(1e4, 1e6))
TRANSMISSION = dict.fromkeys(["beta_s", "beta_rh", "beta_hr"], (0.03, 0.5))
AMONG_RODENTS = dict(beta_r=(0.001, 0.02))  # not a plane of the thesis, but the only one that holds R0 = 1
OTHERS = dict(Pi_r=(0.1, 0.3), beta_m=(0.03, 0.5), beta_T=(0.03, 0.5))
STAND_INS = {"averaged R0": averaged_r0}


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    _trajectories(np.linspace(0, 365 if small else 7300, 1461), output)
    model, size = js.catalogue.load("lassa", "extinction"), 4 if small else 60
    shares = planes(
        model, CAPACITY, TRANSMISSION | AMONG_RODENTS, STAND_INS, size, output / "lassa_planes.png"
    )
    write_table(shares, output / "lassa_shares.csv")
    ranges = CAPACITY | TRANSMISSION | AMONG_RODENTS | OTHERS
    curves(model, ranges, STAND_INS, size, output / "lassa_curves.png")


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
