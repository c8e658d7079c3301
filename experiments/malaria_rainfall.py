"""Workalemahu 2018: the mosquitoes' rates, trajectories, the backward bifurcation, and the warming trend."""

from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import jaxseason as js
from experiments._pictures import panels, trajectories, write_table

NAME = "malaria_rainfall"
HUMAN_DEATH_RATES = (2.4e-5, 3.88e-5)  # of the thesis's text, and of its table
FEW_MOSQUITOES = dict(emergence_scale=4.77e6)  # R0 is then 0.85 in `asendabo`
DAYS_A_MONTH, DAYS_A_RADIAN = 365 / 12, 365 / (2 * np.pi)

# The warming study has a fit of its own, in month m. Its 0.524 is taken as 2π/12, as in the presets:
# T = 19.456 + 0.0006 m + 1.2667 cos(0.524 m + 4.3347) − 0.637 cos(1.048 m − 0.7051).
WARMING_CLIMATE = dict(
    temperature=js.forcing.Harmonics(
        19.456, [1.2667, -0.637], DAYS_A_RADIAN * np.array([-4.3347, 0.7051 / 2])
    ),
    warming=lambda t: 0.0006 * t / DAYS_A_MONTH,
)
WARMING_STATE = dict(S_v=10_000.0, I_v=9.0, S_h=20_000.0, I_h=190.0, R_h=5.0)


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    years = 2 if small else 28
    days = np.linspace(0, 365 * years, 73 * years + 1)
    runs = {name: js.simulate(js.catalogue.load(NAME, name), days) for name in js.catalogue.presets(NAME)}
    trajectories(runs, ["S_h", "I_h", "I_v"], NAME, output / f"{NAME}_trajectories.png")
    _draw_rates(output)
    title = f"{NAME}:asendabo with fewer mosquitoes, so that $R_0$ = 0.85"
    trajectories(two_fates(days), ["S_h", "I_h"], title, output / f"{NAME}_two_fates.png")
    if not small:  # these are slow to compile
        _bifurcations(output)
        _trend(years, days, output)


@jax.enable_x64(True)
def mosquito_rates(temperature: ArrayLike, monthly_rain: ArrayLike) -> list[np.ndarray]:
    """Biting, emergence and mortality, read off the field for one infected mosquito and one human."""
    model = js.catalogue.load(NAME)
    climate = dict(temperature=lambda t: temperature, rainfall=lambda t: monthly_rain / DAYS_A_MONTH)
    p = SimpleNamespace(**{**model.params, **climate})
    rates, new = model.field(0.0, SimpleNamespace(S_v=0.0, I_v=1.0, S_h=1.0, I_h=0.0, R_h=0.0), p)
    return list(np.broadcast_arrays(new["I_h"] / p.beta_vh, rates["S_v"], -rates["I_v"]))


def _draw_rates(output: Path) -> None:
    degrees, rain = np.linspace(10, 42, 129), np.linspace(0, 1500, 121)
    biting, emergence, mortality = mosquito_rates(degrees, rain[:, None])
    axes = panels(3, f"{NAME}: the mosquitoes' rates")
    axes[0].plot(degrees, biting[0])
    axes[0].set(ylabel="bites (1/day)", xmargin=0, ylim=(0, None))
    emerging = axes[1].contourf(degrees, rain, emergence, 10)
    dying = axes[2].contourf(degrees, rain, mortality, np.linspace(0.08, 0.48, 11), extend="max")
    axes[1].figure.colorbar(emerging, label="emergence (mosquitoes/day)")
    axes[2].figure.colorbar(dying, label="mortality (1/day)")
    for ax in axes[1:]:
        ax.set_ylabel("rain (mm/month)")
    for ax in axes:
        ax.set_xlabel("temperature (°C)")
    js.plot.save(axes, output / f"{NAME}_rates.png")


def two_fates(days: np.ndarray) -> dict[str, xr.Dataset]:
    """Between the fold and R0 = 1, a few cases die out, but a disease that has thinned the people stays."""
    model = js.catalogue.load(NAME, "asendabo").replace(params=FEW_MOSQUITOES)
    mosquitoes = dict(S_v=200.0, I_v=0.0)
    starts = {
        "100 infectious among 17,300": dict(S_h=17_200.0, I_h=100.0, R_h=0.0),
        "100 among 4,000": dict(S_h=3_900.0, I_h=100.0, R_h=0.0),
    }
    return {name: js.simulate(model, days, state=humans | mosquitoes) for name, humans in starts.items()}


def _bifurcations(output: Path) -> None:
    """The thesis finds a fold in a constant climate, and leaves open whether the seasons keep it."""
    presets, tables = ("constant_climate", "asendabo"), []
    axes = panels(2, f"{NAME}: the endemic branch", size=(4.8, 3.6))
    for ax, preset in zip(axes, presets, strict=True):
        model = js.catalogue.load(NAME, preset)
        branches = {
            mu_h: js.branch(model, "emergence_scale", (1e6, 2.5e7), dict(mu_h=mu_h))
            for mu_h in HUMAN_DEATH_RATES
        }
        js.plot.branch(branches[model.params["mu_h"]], ax=ax, variable="I_h")
        ax.set(title=preset, xlim=(0.6, 1.5), ylim=(-50, 1000))
        ax.get_legend().set(loc="lower right", bbox_to_anchor=(1, 0.07))  # clear of the disease-free state
        for mu_h, branch in branches.items():
            points = branch[["event", "emergence_scale", "r0", "mean_I_h"]].to_pandas().drop(columns="piece")
            labels = {"preset": preset, "mu_h": mu_h, "preset's R0": js.r0(model, dict(mu_h=mu_h))}
            tables.append(points[points["event"] != ""].assign(**labels))
    js.plot.save(axes, output / f"{NAME}_branch.png")
    write_table(pd.concat(tables, ignore_index=True), output / f"{NAME}_branch.csv")


def _trend(years: int, days: np.ndarray, output: Path) -> None:
    """The frozen R0 is our own. The thesis's threshold is another, which here never falls below 1."""
    model = js.catalogue.load(NAME, "asendabo").replace(state=WARMING_STATE)
    title = f"{model.name}, warming by 0.0006 °C a month"
    climates = {"warming": WARMING_CLIMATE, "no warming": WARMING_CLIMATE | dict(warming=0.0)}
    runs = {name: js.simulate(model, days, climate) for name, climate in climates.items()}
    trajectories(runs, ["S_h", "I_h", "I_v"], title, output / f"{NAME}_trend_trajectories.png")

    yearly = js.yearly_r0(model, years, WARMING_CLIMATE)
    frozen = js.frozen_r0(model, days[:-1], WARMING_CLIMATE)
    ax = js.plot.trend(yearly, frozen)
    ax.figure.suptitle(title)
    js.plot.save(ax, output / f"{NAME}_trend.png")
    by_year = frozen["r0"].values.reshape(years, -1)
    columns = {"year": np.arange(years) + 1, "true R0": yearly["r0"].values}
    columns |= {"lowest frozen": by_year.min(1), "highest frozen": by_year.max(1)}
    columns |= {"frozen below 1 (%)": (100 * (by_year < 1).mean(1)).round(1)}
    write_table(pd.DataFrame(columns), output / f"{NAME}_trend.csv")
