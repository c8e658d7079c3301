"""Commands about climate files: climate and map."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.grids import require_sweepable, typed_grid
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import (
    Draws,
    Gradients,
    Json,
    MaskSea,
    Outbreak,
    Outputs,
    Plot,
    Rtol,
    Vary,
    gradient_names,
)
from jaxseason._cli.placement import Hardware, StoredOutputs
from jaxseason._cli.subject import BareSubject, ClimateFormat, RainfallUnit, TemperatureUnit
from jaxseason._cli.summary import summary
from jaxseason._cli.terminal import print_json, print_table, progress_bar
from jaxseason._model.errors import ModelError, require_known


def register(app: typer.Typer) -> None:
    add_commands(app, climate, map=r0_map)


def climate(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A record: CSV, .xlsx, NetCDF or Zarr.")
    ],
    climate_format: ClimateFormat,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Summarise a climate record, and draw its mean year."""
    outputs = Outputs(plot=plot)
    record = climate_format.read(files)
    facts = {str(name): _facts(variable) for name, variable in record.items()}
    if as_json:
        print_json(facts)
    else:
        header = ["variable", *next(iter(facts.values()))]
        print_table(header, [(name, *each.values()) for name, each in facts.items()])
    outputs.draw(lambda: js.plot.mean_year(record))


def _facts(variable: Any) -> dict[str, Any]:
    present = variable.to_series().dropna()
    days = [str(time.date()) for time in present.index[[0, -1]]] if len(present) else [None, None]
    counts = dict(first=days[0], last=days[1], values=len(present), missing=variable.size - len(present))
    levels = dict(mean=present.mean(), min=present.min(), max=present.max())
    return dict(unit=variable.attrs.get("units", ""), **counts, **levels)


@dataclasses.dataclass
class GridFormat:
    """What a gridded file may leave open."""

    temperature_variable: Annotated[
        str | None, typer.Option("--temperature-variable", metavar="NAME", help="The file's temperature.")
    ] = None
    rainfall_variable: Annotated[
        str | None, typer.Option("--rainfall-variable", metavar="NAME", help="Its rainfall.")
    ] = None
    temperature_unit: TemperatureUnit = None
    rainfall_unit: RainfallUnit = None


def r0_map(
    subject: BareSubject,
    *,
    files: Annotated[
        list[Path],
        typer.Option("--climate", metavar="FILE.nc", help="A gridded monthly climatology. Repeatable."),
    ],
    box: Annotated[
        str | None, typer.Option("--box", metavar="W,E,S,N", help="Only this box, in degrees.")
    ] = None,
    warming: Annotated[
        float | None, typer.Option("--warming", metavar="X", help="Add X °C everywhere.")
    ] = None,
    vary: Vary = None,
    draws: Draws = None,
    land: Annotated[
        bool, typer.Option("--land", help="Only the cells that hold land. Needs the extra `maps`.")
    ] = False,
    monthly: Annotated[
        bool,
        typer.Option("--monthly", help="Also each month's frozen R0, and the months in which it exceeds 1."),
    ] = False,
    gradients: Gradients = None,
    outbreak: Outbreak = None,
    rtol: Rtol = 1e-6,
    outputs: StoredOutputs,
    hardware: Hardware,
    mask_sea: MaskSea = False,
    grid_format: GridFormat,
) -> None:
    """Compute R0 for each cell of a gridded climatology."""
    edges = None if box is None else _edges(box)
    outputs.protect(*files)
    if mask_sea:
        _check_mask(outputs)
    params = subject.params | _warming(subject, warming)
    grid = typed_grid(vary, draws, outputs, subject)
    require_sweepable(grid, subject)
    if warming is not None and "warming" in grid:
        raise ModelError("warming is swept, and also fixed by --warming. Leave out one of the two.")
    if outputs.plot and sum(axis.length > 1 for axis in parsing.axes(vary).values()) > 1:
        raise ModelError(
            "--plot shows one further axis as panels. Save with -o, then use `jaxseason plot --at`."
        )
    climatology = js.read_climatology(files, box=edges, **dataclasses.asdict(grid_format))
    outputs.prepare()
    options: dict[str, Any] = dict(gradients=gradient_names(gradients), rtol=rtol)
    options |= hardware.options | outputs.options | dict(grid=grid, land=land, monthly=monthly)
    options |= dict(outbreak=outbreak) if outbreak is not None else {}
    with progress_bar("Mapping") as progress:
        result = js.r0_map(subject.model, climatology, params, progress=progress, **options)
    outputs.save(result)
    print(summary(result, "point" if grid else "cell"), flush=True)
    variable = "outbreak_mean" if outbreak else "months_suitable" if monthly else "r0"
    outputs.draw(lambda: js.plot.r0_map(result, variable=variable, mask_sea=mask_sea))


def _check_mask(outputs: Outputs) -> None:
    if not outputs.plot:
        raise ModelError("--mask-sea changes only the picture. Add --plot FILE, or leave it out.")
    from jaxseason._climate.land import require_coasts

    require_coasts()


def _edges(text: str) -> tuple[float, float, float, float]:
    edges = [parsing.number(part, f"--box {text}") for part in text.split(",")]
    if len(edges) != 4:
        raise ModelError(f"--box {text}: write west, east, south and north, as in --box -20,55,-35,38.")
    return edges[0], edges[1], edges[2], edges[3]


def _warming(subject: BareSubject, warming: float | None) -> dict[str, float]:
    if warming is not None and "warming" in subject.values:
        raise ModelError("--warming and --set warming= say the same thing. Leave out one of the two.")
    given = {} if warming is None else dict(warming=parsing.number(str(warming), "--warming"))
    require_known("parameter", given, subject.model.params)
    return given
