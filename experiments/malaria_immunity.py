"""Ibrahim & Dénes 2021: trajectories, and R0 beside the paper's R0^A and [R0]. The ranges are chosen here."""

from pathlib import Path

import numpy as np

import jaxseason as js
from experiments._pictures import curves, planes, trajectories, write_table
from experiments._stand_ins import WITH_MOSQUITOES
from experiments._thresholds import at_presets

NAME = "malaria_immunity"
MOSQUITOES = dict(mu_v=(1e3, 2e5), d_v=(0.01, 0.12))
TRANSMISSION = dict.fromkeys(["alpha_n", "alpha_m", "alpha_v"], (0.01, 1.0))


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    months = np.linspace(0, 24 if small else 600, 2401)
    runs = {name: js.simulate(js.catalogue.load(NAME, name), months) for name in js.catalogue.presets(NAME)}
    trajectories(runs, ["I_n", "I_m", "I_v"], NAME, output / f"{NAME}_trajectories.png")

    write_table(at_presets(NAME, WITH_MOSQUITOES), output / f"{NAME}_presets.csv")
    model, size = js.catalogue.load(NAME, "extinction_1"), 4 if small else 100
    shares = planes(model, MOSQUITOES, TRANSMISSION, WITH_MOSQUITOES, size, output / f"{NAME}_planes.png")
    write_table(shares, output / f"{NAME}_shares.csv")
    curves(model, TRANSMISSION | MOSQUITOES, WITH_MOSQUITOES, size, output / f"{NAME}_curves.png")
