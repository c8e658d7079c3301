"""The command sweep."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.grids import require_sweepable, typed_grid
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import (
    Averaged,
    Draws,
    Gradients,
    Outbreak,
    Rtol,
    Scenarios,
    Vary,
    gradient_names,
)
from jaxseason._cli.placement import Hardware, StoredOutputs
from jaxseason._cli.subject import Subject
from jaxseason._cli.summary import summary
from jaxseason._cli.terminal import MOST_ROWS_PRINTED, print_table, progress_bar, report
from jaxseason._model.errors import ModelError


def register(app: typer.Typer) -> None:
    add_commands(app, sweep)


def sweep(
    subject: Subject,
    *,
    vary: Vary = None,
    scenarios: Scenarios = None,
    draws: Draws = None,
    gradients: Gradients = None,
    averaged: Averaged = False,
    growth_rate: Annotated[
        bool, typer.Option("--growth-rate", help="Also compute the growth rate, which --plot then draws.")
    ] = False,
    outbreak: Outbreak = None,
    rtol: Rtol = 1e-6,
    outputs: StoredOutputs,
    hardware: Hardware,
    block: Annotated[
        int | None, typer.Option("--block", metavar="N", min=1, help="How many points to compute at once.")
    ] = None,
) -> None:
    """Compute R0 over a grid of parameters, a table of scenarios, or draws."""
    points = _points(vary, scenarios, draws, outputs, subject)
    require_sweepable(points, subject)
    outputs.prepare()
    options: dict[str, Any] = dict(gradients=gradient_names(gradients), averaged=averaged, rtol=rtol)
    options |= hardware.options | outputs.options | (dict(block=block) if block else {})
    options |= dict(growth_rate=True) if growth_rate else {}
    options |= dict(outbreak=outbreak) if outbreak is not None else {}
    with progress_bar("Sweeping") as progress:
        result = js.sweep(subject.model, points, subject.params, progress=progress, **options)
    outputs.save(result)
    if not (outputs.output or outputs.store or outputs.plot):
        _print_points(result)
    print(summary(result), flush=True)
    drawn = "outbreak_mean" if outbreak else "growth_rate" if growth_rate else None
    outputs.draw(lambda: js.plot.sweep(result, variable=drawn, averaged=averaged))


def _points(
    vary: list[str] | None,
    scenarios: Path | None,
    draws: Path | None,
    outputs: StoredOutputs,
    subject: Subject,
) -> Any:
    if bool(vary or draws) == bool(scenarios):
        raise ModelError("Give either axes, as in --vary beta=0.1:0.9:200, or a table with --scenarios FILE.")
    if scenarios:
        from jaxseason._sweep.scenarios import read_scenarios

        outputs.protect(scenarios)
        return read_scenarios(scenarios)
    if outputs.plot and sum(axis.length > 1 for axis in parsing.axes(vary).values()) > 3:
        raise ModelError("--plot shows at most three axes. Save with -o, then use `jaxseason plot --at`.")
    return typed_grid(vary, draws, outputs, subject)


def _print_points(result: Any) -> None:
    if result["status"].size > MOST_ROWS_PRINTED:
        report("Nothing is saved. Add -o FILE to keep the values, or --plot FILE to draw them.")
        return
    from jaxseason._results.tidy import as_columns

    columns = as_columns(result)
    columns["status"] = columns.pop("status_name")
    print_table(list(columns), zip(*columns.values(), strict=True))
