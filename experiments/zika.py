"""Ibrahim's thesis, chapter 5: R0 beside R0^A and [R0], spraying, and the PRCC of cumulative cases."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxseason as js
from experiments._pictures import curves, panels, planes, trajectories, write_table
from experiments._stand_ins import WITH_MOSQUITOES
from experiments._thresholds import true_r0

TRANSMISSION = ["alpha_h", "alpha_v", "beta"]
SPRAYING = dict(kill=2.0, kill_start=30.0, kill_length=152.0)  # chosen here, as in `ecuador_spraying`


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    shares = [_thresholds(country, 4 if small else 100, output) for country in ("ecuador", "colombia")]
    write_table(pd.concat(shares, ignore_index=True), output / "zika_shares.csv")

    days = np.linspace(0, 365 if small else 3650, 1826)
    runs = {name: js.simulate(js.catalogue.load("zika", name), days) for name in js.catalogue.presets("zika")}
    runs["colombia_persistence, sprayed"] = js.simulate(
        js.catalogue.load("zika", "colombia_persistence"), days, SPRAYING
    )
    trajectories(runs, ["E_h", "I_s", "I_v"], "zika", output / "zika_trajectories.png")
    _spraying(4 if small else 365, output)
    _prcc(32 if small else 2000, output)


def _thresholds(country: str, size: int, output: Path) -> pd.DataFrame:
    model = js.catalogue.load("zika", country)
    births, rates = _ranges(model, ["mu_v"]), _ranges(model, TRANSMISSION)
    curves(model, rates | births, WITH_MOSQUITOES, size, output / f"zika_{country}_curves.png")
    return planes(model, births, rates, WITH_MOSQUITOES, size, output / f"zika_{country}_planes.png")


def _ranges(model: js.Model, names: list[str]) -> dict[str, tuple[float, float]]:
    return {name: about.range for name, about in model.about.items() if name in names and about.range}


def _spraying(size: int, output: Path) -> None:
    """The thesis sprays for five months. Here, how R0 depends on when they begin."""
    starts, rows = np.arange(size) * 365 / size, []
    axes = panels(2, "zika: 152 days of spraying")
    for ax, preset in zip(axes, ("ecuador_persistence", "colombia_persistence"), strict=True):
        for kill in (1.0, 1.5, 2.0, 3.0):
            r0 = true_r0(js.catalogue.load("zika", preset), SPRAYING | dict(kill=kill, kill_start=starts))
            ax.plot(starts, r0, label="none" if kill == 1 else f"deaths × {kill:g}")
            rows.append((preset, kill, r0.min(), starts[r0.argmin()], r0.max(), starts[r0.argmax()]))
        ax.axhline(1, color="black", linewidth=0.8, zorder=1)
        ax.set(title=preset, xlabel="start of spraying (day)", ylabel="$R_0$", xmargin=0)
    axes[1].sharey(axes[0])
    axes[0].autoscale()
    axes[0].figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    js.plot.save(axes, output / "zika_spraying.png")
    columns = ["preset", "kill", "lowest R0", "best start", "highest R0", "worst start"]
    write_table(pd.DataFrame(rows, columns=columns), output / "zika_spraying.csv")


def _prcc(samples: int, output: Path) -> None:
    """The thesis's five parameters and ranges. The horizon of a year is chosen here."""
    model, names = js.catalogue.load("zika", "ecuador"), [*TRANSMISSION, "mu_v", "d_v"]
    study = js.study(model, names, samples=samples, outcome="cumulative_E_h", horizon=365)
    write_table(
        study[["prcc", "prcc_low", "prcc_high"]].to_dataframe().reset_index(), output / "zika_prcc.csv"
    )
    js.plot.save(js.plot.study(study, ax=panels(2, "zika:ecuador, a year's cases")), output / "zika_prcc.png")
