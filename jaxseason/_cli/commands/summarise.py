"""The command summarise."""

from pathlib import Path
from typing import Annotated

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import MaskSea, Outputs
from jaxseason._cli.terminal import MOST_ROWS_PRINTED, print_table, report


def register(app: typer.Typer) -> None:
    add_commands(app, summarise)


def summarise(
    file: Annotated[Path, typer.Argument(metavar="RESULT", help="A saved sweep or map: .nc, .csv or .zarr.")],
    *,
    over: Annotated[
        list[str] | None,
        typer.Option("--over", metavar="NAMES", help="The dimensions of the draws. Default: chain and draw."),
    ] = None,
    variable: Annotated[str, typer.Option("--variable", metavar="NAME", help="What to summarise.")] = "r0",
    outputs: Outputs,
    mask_sea: MaskSea = False,
) -> None:
    """Reduce a result's draws to a median, a 95 % band and the chance that R0 exceeds 1."""
    outputs.protect(file)
    summary = js.summarise(js.load(file), parsing.names(over) or None, variable=variable)
    outputs.save(summary)
    if summary["status"].size <= MOST_ROWS_PRINTED:
        from jaxseason._results.tidy import as_columns

        columns = as_columns(summary.drop_vars("status"))
        print_table(list(columns), zip(*columns.values(), strict=True))
    elif not (outputs.output or outputs.plot):
        report("Nothing is saved. Add -o FILE to keep the values, or --plot FILE to draw them.")
    outputs.draw(lambda: js.plot.summary(summary, mask_sea=mask_sea))
