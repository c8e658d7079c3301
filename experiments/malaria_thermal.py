"""Djidjou-Demasse et al. 2020: trait curves, three thresholds against alpha, and the backward bifurcation.

Most of this model's values are chosen here, so the pictures redo the paper's studies but not its numbers.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import curves, panels, trajectories, write_table
from experiments._thresholds import Threshold, Values, averaged_r0, true_r0
from jaxseason.catalogue.malaria_thermal import traits

NAME = "malaria_thermal"
ALPHA = (0.005, 0.12)
TRAITS = (
    r"bites, $\theta$ (1/day)",
    r"infection of a mosquito, $\beta_2$",
    r"deaths, $\mu_v$ (1/day)",
    "births, $b_v$ (1/day)",
)


def second_threshold(model: js.Model, values: Values) -> np.ndarray:
    """R0 with E_h's exit rate lowered by rho_h. A higher beta_1 makes up for the slower flow into I_h."""
    p = {**model.params, **values}
    slower = p["sigma_h"] - p["rho_h"]
    return true_r0(model, p | dict(sigma_h=slower, beta_1=p["beta_1"] * p["sigma_h"] / slower))


STAND_INS: dict[str, Threshold] = {"averaged R0": averaged_r0, "second threshold": second_threshold}


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    model = js.catalogue.load(NAME, "persistence")
    curves(model, dict(alpha=ALPHA), STAND_INS, 3 if small else 51, output / f"{NAME}_curves.png")
    _traits(model, output)
    _trajectories(np.linspace(0, 365 if small else 5475, 1096), output)
    folds = np.zeros(0) if small else _branch(model, output)  # a branch is slow to compile
    write_table(_landmarks(model, folds), output / f"{NAME}.csv")


def _traits(model: js.Model, output: Path) -> None:
    degrees, axes = np.linspace(10, 40, 301), panels(4, f"{NAME}: the mosquitoes' traits", size=(4.0, 2.6))
    for ax, name, values in zip(axes, TRAITS, traits(degrees, model.params["birth_scale"]), strict=True):
        ax.plot(degrees, values)
        ax.set(xlabel="temperature (°C)", ylabel=name, xmargin=0, ylim=(0, None))
    js.plot.save(axes, output / f"{NAME}_traits.png")


def _branch(model: js.Model, output: Path) -> np.ndarray:
    """Returns alpha at each fold."""
    branch = js.branch(model, "alpha", ALPHA)
    js.plot.save(js.plot.branch(branch, variable="I_h"), output / f"{NAME}_branch.png")
    return branch["alpha"].values[branch["event"] == "fold"]


def _trajectories(days: np.ndarray, output: Path) -> None:
    runs = {}
    for preset in ("persistence", "bistable", "extinction"):
        model = js.catalogue.load(NAME, preset)
        runs[f"{preset}, 1 of 1000 infectious"] = js.simulate(model, days)
        runs[f"{preset}, 2 of 10"] = js.simulate(model, days, state=dict(S_h=8.0, I_h=2.0))
    trajectories(runs, ["S_h", "I_h", "I_v"], NAME, output / f"{NAME}_trajectories.png")


def _landmarks(model: js.Model, folds: np.ndarray) -> pd.DataFrame:
    """Each threshold is proportional to alpha, so one value gives the alpha at which it is 1."""
    thresholds = {"true R0": true_r0, **STAND_INS}
    places = [(f"{name} = 1", model.params["alpha"] / f(model, {}).item()) for name, f in thresholds.items()]
    table = pd.DataFrame([*places, *(("fold", alpha) for alpha in folds)], columns=["where", "alpha"])
    return table.assign(r0=true_r0(model, dict(alpha=table["alpha"].to_numpy())))
