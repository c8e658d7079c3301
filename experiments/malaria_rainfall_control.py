"""Workalemahu 2018: five strategies of nets, spraying and treatment over 344 months of warming.

The thesis lets each control range over [0, 1]. The tighter bounds on nets and spraying are chosen here.
"""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import jaxseason as js
from experiments._pictures import write_table
from experiments.malaria_rainfall import WARMING_CLIMATE

NAME = "malaria_rainfall_control"
CONTROLS = dict(nets=(0.0, 0.8), spraying=(0.0, 0.2), treatment=(0.0, 1.0))
STRATEGIES = [["nets"], ["nets", "spraying"], ["nets", "treatment"], ["spraying", "treatment"], [*CONTROLS]]
STATE = dict(S_v=800_000, I_v=700, S_h=5376, I_h=24, R_h=3)


def cost(t: Any, y: Any, p: Any) -> Any:
    """Nets weigh 1.25 in the Hamiltonian that the thesis solves, though its printed objective says 0.625."""
    return (32 + 3 * p.treatment) * y.I_h + 1.25 * p.nets * (y.S_h + y.I_h + y.R_h) + 300 * p.spraying**2


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    model = js.catalogue.load("malaria_rainfall", "asendabo")
    span = dict(horizon=365, intervals=12) if small else dict(horizon=10_463, intervals=344)
    strategies = STRATEGIES[:2] if small else STRATEGIES
    options = dict(controls=CONTROLS, strategies=strategies, infections="I_h", state=STATE, **span)
    comparison = js.compare_strategies(model, cost, WARMING_CLIMATE, **options)
    write_table(comparison.table.reset_index(), output / f"{NAME}.csv")
    js.plot.save(js.plot.strategies(comparison), output / f"{NAME}_strategies.png")
    _schedules({name: run for name, run in comparison.results.items() if name != "none"}, output)


def _schedules(results: dict[str, Any], output: Path) -> None:
    shown = [*CONTROLS, "I_h"]
    figure = Figure(figsize=(13, 2 * len(results)), layout="constrained")
    for own, (name, result) in zip(figure.subplots(len(results), len(shown)), results.items(), strict=True):
        js.plot.control(result, ax=own, variable=shown)
        own[0].set_title(name, loc="left", fontsize="medium")
        for ax, (_, high) in zip(own, CONTROLS.values(), strict=False):
            ax.set_ylim(-0.04 * high, 1.04 * high)
    js.plot.save(figure, output / f"{NAME}_schedules.png")
