"""The R0 that each paper prints, beside the one that follows from its own table of parameters."""

from pathlib import Path

import pandas as pd

import jaxseason as js
from experiments._pictures import write_table
from experiments._thresholds import true_r0


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    names = ("lassa", "zika") if small else js.catalogue.names()
    rows = [
        (name, preset, printed, true_r0(js.catalogue.load(name, preset), {}).item())
        for name in names
        for preset, printed in js.catalogue.describe(name).printed_r0.items()
    ]
    table = pd.DataFrame(rows, columns=["model", "preset", "printed", "recomputed"])
    table["printed is off by (%)"] = (100 * (table["printed"] / table["recomputed"] - 1)).round(2)
    table["same side of 1"] = (table["printed"] > 1) == (table["recomputed"] > 1)
    write_table(table, output / "printed.csv")
