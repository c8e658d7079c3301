"""Ibrahim's thesis, chapter 5: R0 beside R0^A and [R0], spraying, and the PRCC of cumulative cases."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import curves, panels, planes, trajectories, write_table
from experiments._thresholds import IBRAHIM_STAND_INS, true_r0

TRANSMISSION = ["alpha_h", "alpha_v", "beta"]


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    shares = [_thresholds(country, 4 if small else 100, output) for country in ("ecuador", "colombia")]
    write_table(pd.concat(shares, ignore_index=True), output / "zika_shares.csv")

    days = np.linspace(0, 365 if small else 3650, 1826)
    runs = {name: js.simulate(js.catalogue.load("zika", name), days) for name in js.catalogue.presets("zika")}
    trajectories(runs, ["E_h", "I_s", "I_v"], "zika", output / "zika_trajectories.png")
    _spraying(4 if small else 365, output)
    _prcc(32 if small else 2000, output)


def _thresholds(country: str, size: int, output: Path) -> pd.DataFrame:
    model = js.catalogue.load("zika", country)
    births, rates = _ranges(model, ["mu_v"]), _ranges(model, TRANSMISSION)
    curves(model, rates | births, IBRAHIM_STAND_INS, size, output / f"zika_{country}_curves.png")
    return planes(model, births, rates, IBRAHIM_STAND_INS, size, output / f"zika_{country}_planes.png")


def _ranges(model: js.Model, names: list[str]) -> dict[str, tuple[float, float]]:
    return {name: about.range for name, about in model.about.items() if name in names and about.range}


def _spraying(size: int, output: Path) -> None:
    """The thesis sprays for five months. Here, how R0 depends on when they begin."""
    model, starts = js.catalogue.load("zika", "ecuador_spraying"), np.arange(size) * 365 / size
    (ax,) = panels(1, "zika: 152 days of spraying in Ecuador")
    for kill in (1.0, 1.5, 2.0, 3.0):
        r0 = true_r0(model, dict(kill=kill, kill_start=starts))
        ax.plot(starts, r0, label="none" if kill == 1 else f"deaths × {kill:g}")
    ax.axhline(1, color="black", linewidth=0.8)
    ax.set(xlabel="start of spraying (day)", ylabel="true R0", xmargin=0)
    ax.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    js.plot.save(ax, output / "zika_spraying.png")


def _prcc(samples: int, output: Path) -> None:
    """The thesis's five parameters and ranges. The horizon of a year is chosen here."""
    model, names = js.catalogue.load("zika", "ecuador"), [*TRANSMISSION, "mu_v", "d_v"]
    study = js.study(model, names, samples=samples, outcome="cumulative_E_h", horizon=365)
    write_table(
        study[["prcc", "prcc_low", "prcc_high"]].to_dataframe().reset_index(), output / "zika_prcc.csv"
    )
    js.plot.save(js.plot.study(study, ax=panels(2, "zika:ecuador, a year's cases")), output / "zika_prcc.png")
