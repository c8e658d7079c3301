"""Ibrahim's thesis, chapter 5: R0 beside R0^A and [R0], trajectories, spraying, and the PRCC of cases."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import (
    comparisons,
    curves,
    labelled_run,
    panels,
    planes,
    symbol,
    trajectories,
    write_table,
)
from experiments._stand_ins import WITH_MOSQUITOES
from experiments._thresholds import true_r0

TRANSMISSION = ["alpha_h", "alpha_v", "beta"]
COUNTRIES = ("ecuador", "colombia")


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    shares = [_thresholds(country, 4 if small else 100, output) for country in COUNTRIES]
    write_table(pd.concat(shares, ignore_index=True), output / "zika_shares.csv")

    days = np.linspace(0, 365 if small else 3650, 1826)
    printed = js.catalogue.describe("zika").printed_r0
    runs = {preset: js.simulate(js.catalogue.load("zika", preset), days) for preset in printed}
    trajectories(runs, ["E_h", "I_s", "I_v"], "zika", output / "zika_trajectories.png")
    _three_values(days / 2, output)
    _sprayed_runs(days, output)
    _spraying(4 if small else 365, output)
    _prcc(32 if small else 2000, output)


def _thresholds(country: str, size: int, output: Path) -> pd.DataFrame:
    model = js.catalogue.load("zika", country)
    births, rates = _ranges(model, ["mu_v"]), _ranges(model, TRANSMISSION)
    curves(model, rates | births, WITH_MOSQUITOES, size, output / f"zika_{country}_curves.png")
    return planes(model, births, rates, WITH_MOSQUITOES, size, output / f"zika_{country}_planes.png")


def _ranges(model: js.Model, names: list[str]) -> dict[str, tuple[float, float]]:
    return {name: about.range for name, about in model.about.items() if name in names and about.range}


def _three_values(days: np.ndarray, output: Path) -> None:
    """The thesis draws trajectories for three values of a parameter. These are chosen here."""
    model, groups = js.catalogue.load("zika", "ecuador_persistence"), {}
    for name in ("beta", "mu_v"):  # alpha_h and alpha_v enter R0 just as mu_v does
        runs = groups[f"three values of {symbol(name)}"] = {}
        for value in model.params[name] * np.array([0.8, 1.0, 1.2]):
            runs |= labelled_run(model.replace(params={name: value}), days, f"{symbol(name)} = {value:g}")
    comparisons(groups, "I_s", model.name, output / "zika_three_values.png")


def _sprayed_runs(days: np.ndarray, output: Path) -> None:
    groups = {
        country: labelled_run(js.catalogue.load("zika", f"{country}_persistence"), days, "no spraying")
        | labelled_run(js.catalogue.load("zika", f"{country}_peak_spraying"), days, "sprayed")
        for country in COUNTRIES
    }
    title = "zika: spraying in the five months with most mosquitoes"
    comparisons(groups, "I_s", title, output / "zika_sprayed_trajectories.png")


def _spraying(size: int, output: Path) -> None:
    """The thesis sprays in the five months with most mosquitoes. Here, what other starts would give."""
    starts, rows = np.arange(size) * 365 / size, []
    axes = panels(2, "zika: 152 days of spraying")
    for ax, country in zip(axes, COUNTRIES, strict=True):
        model = js.catalogue.load("zika", f"{country}_peak_spraying")
        for kill in (1.0, 1.5, 2.0, 3.0):
            r0 = true_r0(model, dict(kill=kill, kill_start=starts))
            ax.plot(starts, r0, label="none" if kill == 1 else f"deaths × {kill:g}")
            extremes = r0.min(), starts[r0.argmin()], r0.max(), starts[r0.argmax()]
            rows.append((country, kill, true_r0(model, dict(kill=kill)).item(), *extremes))
        ax.axvline(model.params["kill_start"], color="grey", linestyle="dotted", label="the thesis's start")
        ax.axhline(1, color="black", linewidth=0.8, zorder=1)
        ax.set(title=f"{country}_persistence", xlabel="start of spraying (day)", ylabel="$R_0$", xmargin=0)
    axes[1].sharey(axes[0])
    axes[0].autoscale()
    axes[0].figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    js.plot.save(axes, output / "zika_spraying.png")
    columns = [
        "country",
        "kill",
        "R0 of the thesis's start",
        "lowest R0",
        "best start",
        "highest R0",
        "worst start",
    ]
    write_table(pd.DataFrame(rows, columns=columns), output / "zika_spraying.csv")


def _prcc(samples: int, output: Path) -> None:
    """The thesis's five parameters and ranges. The horizon of a year is chosen here."""
    model, names = js.catalogue.load("zika", "ecuador"), [*TRANSMISSION, "mu_v", "d_v"]
    study = js.study(model, names, samples=samples, outcome="cumulative_E_h", horizon=365)
    write_table(
        study[["prcc", "prcc_low", "prcc_high"]].to_dataframe().reset_index(), output / "zika_prcc.csv"
    )
    js.plot.save(js.plot.study(study, ax=panels(2, "zika:ecuador, a year's cases")), output / "zika_prcc.png")
