"""R0 of malaria_thermal:logistic over Africa, in today's climate and 2 °C warmer.

This illustrates one model, most of whose values are chosen here. It is no forecast: it knows neither rain,
nor people, nor control. The picture masks the sea, which needs the extra `maps`; the counts include it.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import jaxseason as js
from experiments._fits import find
from experiments._pictures import panels, write_table

FILES = ("air.mon.ltm.nc", "ncep_air.mon.ltm.nc")
SOURCE = (
    "NOAA PSL's NCEP-NCAR Reanalysis 1, long-term monthly means of surface air temperature (psl.noaa.gov)"
)
TITLE = "malaria_thermal:logistic, an illustration of one model, and no forecast"
WARMING = {"today": 0, "2 °C warmer": 2}
AFRICA, ETHIOPIA = (-20, 55, -35, 38), (35, 42, 5, 12)


def main(output: Path, small: bool = False, data: Path | None = None) -> None:
    if (file := find(data, FILES, SOURCE)) is None:
        return
    climate = js.read_climatology(file, box=ETHIOPIA if small else AFRICA)
    model = js.catalogue.load("malaria_thermal", "logistic")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R0 is 0 at some points", js.ModelWarning)  # where it is cold
        maps = {title: js.r0_map(model, climate, dict(warming=x)) for title, x in WARMING.items()}
    axes = js.plot.r0_map(maps, ax=panels(2, TITLE, size=(5.0, 4.2)), mask_sea=True)
    js.plot.save(axes, output / "africa_map.png")
    rows = [_counts(title, result["r0"], maps["today"]["r0"]) for title, result in maps.items()]
    write_table(pd.DataFrame(rows), output / "africa_map.csv")


def _counts(title: str, r0: xr.DataArray, today: xr.DataArray) -> dict[str, object]:
    cells = {
        "cells": np.ones(r0.shape),
        "flagged": r0.isnull(),
        "R0 > 1": r0 > 1,
        "risen above 1": (r0 > 1) & (today <= 1),
        "fallen below 1": (r0 <= 1) & (today > 1),
    }
    return {"climate": title} | {name: int(np.sum(chosen)) for name, chosen in cells.items()}
