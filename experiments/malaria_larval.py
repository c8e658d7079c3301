"""Traoré, Sangaré & Traoré 2018: persistence, extinction, larval control and bite control."""

from pathlib import Path

import numpy as np

import jaxseason as js
from experiments._pictures import trajectories

NAME = "malaria_larval"
PRESETS = ("persistence", "extinction", "larval_control", "bite_control")
OWN_STARTS = dict(extinction=dict(E_e=500.0, I_e=1000.0, E_v=8000.0, I_v=4000.0))  # as in the paper's figures


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    months = np.linspace(0, 12 if small else 240, 1921)
    runs = {
        preset: js.simulate(js.catalogue.load(NAME, preset), months, state=OWN_STARTS.get(preset))
        for preset in PRESETS
    }
    trajectories(runs, ["I_e", "I_a", "R_a", "L", "S_v", "I_v"], NAME, output / f"{NAME}_trajectories.png")
