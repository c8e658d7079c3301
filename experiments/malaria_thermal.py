"""Djidjou-Demasse et al. 2020: traits, three thresholds, the averaged model, and the backward bifurcation.

Most of this model's values are chosen here, so the pictures redo the paper's studies but not its numbers.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.optimize import brentq

import jaxseason as js
from experiments._pictures import comparisons, curves, labelled_run, panels, trajectories, write_table
from experiments._thresholds import Threshold, Values, true_r0
from jaxseason.catalogue.malaria_thermal import traits

NAME = "malaria_thermal"
PRESETS = ("persistence", "bistable", "extinction")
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


@jax.enable_x64(True)
def with_mean_traits(p: Values) -> Values:
    """Parameters under which each trait stays at its own yearly mean, as in the paper's constant model.

    The temperature is held where mu_v has its mean. Every other trait has a parameter as its factor, which
    brings it to its mean too.
    """
    year = p["warming"] + p["T_mean"] + p["T_amp"] * np.cos(np.linspace(0, 2 * np.pi, 365, endpoint=False))
    seasonal = np.array(traits(year, 1.0))
    means, deaths = seasonal.mean(1), seasonal[2]
    held = brentq(lambda T: traits(T, 1.0)[2] - means[2], year[deaths.argmin()], year[deaths.argmax()])
    bites, infection, _, births = means / np.array(traits(held, 1.0))
    scaled = dict(
        alpha=p["alpha"] * bites * infection,
        beta_1=p["beta_1"] / infection,  # which alpha multiplies too
        birth_scale=p["birth_scale"] * births,
    )
    return {**p, **scaled, "T_mean": held, "T_amp": 0.0, "warming": 0.0}


def mean_traits_r0(model: js.Model, values: Values) -> np.ndarray:
    """The paper's average. It is not `js.r0_averaged`, which averages the traits' products."""
    return true_r0(model, with_mean_traits({**model.params, **values}))


STAND_INS: dict[str, Threshold] = {
    "R0 of the mean traits": mean_traits_r0,
    "second threshold": second_threshold,
}


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    model = js.catalogue.load(NAME, "persistence")
    curves(model, dict(alpha=ALPHA), STAND_INS, 3 if small else 51, output / f"{NAME}_curves.png")
    _traits(model, output)
    days = np.linspace(0, 365 if small else 5475, 1096)
    _trajectories(days, output)
    _seasonal_against_averaged(days, output)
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
    for preset in PRESETS:
        model = js.catalogue.load(NAME, preset)
        runs[f"{preset}, 1 of 1000 infectious"] = js.simulate(model, days)
        runs[f"{preset}, 2 of 10"] = js.simulate(model, days, state=dict(S_h=8.0, I_h=2.0))
    trajectories(runs, ["S_h", "I_h", "I_v"], NAME, output / f"{NAME}_trajectories.png")


def _seasonal_against_averaged(days: np.ndarray, output: Path) -> None:
    groups = {}
    for preset in PRESETS:
        model = js.catalogue.load(NAME, preset)
        averaged = model.replace(params=with_mean_traits(model.params))
        groups[preset] = labelled_run(model, days, "seasonal") | labelled_run(averaged, days, "mean traits")
    comparisons(groups, "I_h", f"{NAME}: seasonal against averaged", output / f"{NAME}_averaged.png")


def _landmarks(model: js.Model, folds: np.ndarray) -> pd.DataFrame:
    """Each threshold is proportional to alpha, so one value gives the alpha at which it is 1."""
    thresholds = {"true R0": true_r0, **STAND_INS}
    places = [(f"{name} = 1", model.params["alpha"] / f(model, {}).item()) for name, f in thresholds.items()]
    table = pd.DataFrame([*places, *(("fold", alpha) for alpha in folds)], columns=["where", "alpha"])
    return table.assign(r0=true_r0(model, dict(alpha=table["alpha"].to_numpy())))
