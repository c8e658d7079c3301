"""The R0 that each paper prints, beside the one that follows from its own table of parameters."""

from pathlib import Path

import pandas as pd

import jaxseason as js
from experiments._pictures import write_table
from experiments._thresholds import true_r0

# The presets depart from these entries of the printed tables.
AS_TABLED = dict(malaria_larval=dict(Lambda=5000.0))


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    names = ("lassa", "malaria_larval") if small else js.catalogue.names()
    table = pd.DataFrame(
        _row(name, preset, printed)
        for name in names
        for preset, printed in js.catalogue.describe(name).printed_r0.items()
    )
    write_table(table, output / "printed.csv")


def _row(name: str, preset: str, printed: float) -> dict[str, str | float]:
    model = js.catalogue.load(name, preset)
    tabled = true_r0(model, AS_TABLED.get(name, {})).item()
    return {
        "model": name,
        "preset": preset,
        "printed": printed,
        "from the printed table": tabled,
        "printed is off by (%)": round(100 * (printed / tabled - 1), 2),
        "same side of 1": (printed > 1) == (tabled > 1),
        "from the preset": true_r0(model, {}).item(),
    }
