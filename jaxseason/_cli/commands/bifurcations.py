"""The commands endemic, branch and trend."""

import json
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.history import Every, History, State, Stretch, initial_state
from jaxseason._cli.options import Json, Outputs, Rtol, Variables
from jaxseason._cli.placement import Hardware, StoredOutputs
from jaxseason._cli.subject import Subject
from jaxseason._cli.summary import number_in
from jaxseason._cli.terminal import print_json, print_table, progress_bar, report
from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status

_MOST_ROWS_PRINTED = 200


def register(app: typer.Typer) -> None:
    add_commands(app, endemic, branch, trend)


def endemic(
    subject: Subject,
    *,
    state: State = None,
    outputs: Outputs,
    variable: Variables = None,
    as_json: Json = False,
) -> None:
    """Find the endemic periodic orbit, with its Floquet multipliers and stability."""
    result = js.endemic_orbit(subject.model, subject.params, state=initial_state(state))
    outputs.save(result)
    stable, multipliers = bool(result["stable"]), result["multipliers"].values
    first = {name: result[name].values[0] for name in json.loads(result.attrs["compartments"])}
    if as_json:
        print_json(dict(stable=stable, state=first, multipliers=[[m.real, m.imag] for m in multipliers]))
    else:
        rows = (
            [name, y, result[name].values.min(0), result[name].values.max(0)] for name, y in first.items()
        )
        print_table(["", "t = 0", "lowest", "highest"], rows)
        moduli = ", ".join(f"{abs(multiplier):.6g}" for multiplier in multipliers[:5])
        print(f"The orbit is {'stable' if stable else 'unstable'}. Largest |multipliers|: {moduli}.")
    outputs.draw(lambda: js.plot.trajectory(result, variable=parsing.names(variable) or None))


def branch(
    subject: Subject,
    *,
    vary: Annotated[
        str, typer.Option("--vary", metavar="NAME=LOW:HIGH", help="The parameter and its bounds.")
    ],
    outputs: Outputs,
    variable: Variables = None,
    against: Annotated[
        str | None, typer.Option("--against", metavar="NAME", help="The plot's x axis: r0 or the parameter.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Follow the endemic orbit along a parameter: the bifurcation diagram."""
    ((name, bounds),) = parsing.bounds("--vary", [vary]).items()
    if name in subject.values:
        raise ModelError(f"{name} is varied, and also fixed by --set. Leave out one of the two.")
    with progress_bar("Following the branch") as progress:
        result = js.branch(subject.model, name, bounds, subject.params, progress=progress)
    outputs.save(result)
    _print_events(result, name, as_json)
    outputs.draw(lambda: js.plot.branch(result, variable=parsing.names(variable) or None, against=against))


def _print_events(result: Any, name: str, as_json: bool) -> None:
    events = result.isel(point=result["event"].values != "")
    rows = list(zip(*(events[key].values for key in ("event", name, "r0")), strict=True))
    if as_json:
        listed = [dict(event=event, value=value, r0=r0) for event, value, r0 in rows]
        summary = {key: result.attrs.get(key) for key in ("parameter", "bifurcation", "fold_r0")}
        print_json(summary | dict(events=listed))
        return
    number = number_in(result)
    if rows:
        print_table(["event", name, number], rows)
    direction = result.attrs["bifurcation"]
    verdict = (
        f"The branch meets no {number} = 1"
        if direction == "none"
        else f"The bifurcation at {number} = 1 is {direction}"
    )
    print(f"{result.sizes['point']} points, {int(result['stable'].sum())} of them stable. {verdict}.")


def trend(
    history: History,
    *,
    years: Annotated[
        int | None,
        typer.Option("--years", metavar="N", min=1, help="How many. Default: the record's whole years."),
    ] = None,
    frozen: Annotated[
        bool,
        typer.Option("--frozen", help="Freeze the coefficients at each time instead. That is no threshold."),
    ] = False,
    stretch: Stretch,
    every: Every = None,
    rtol: Rtol = 1e-6,
    outputs: StoredOutputs,
    hardware: Hardware,
) -> None:
    """Compute the R0 of each year of a trend or a climate record."""
    if years if frozen else stretch.begin or stretch.end or every:
        raise ModelError("--from, --until and --every go with --frozen, and --years without it.")
    verb, when = (js.frozen_r0, stretch.times(history, every)) if frozen else (js.yearly_r0, years)
    options = history.options | hardware.options | outputs.options
    with progress_bar("Computing R0") as progress:
        result = verb(history.model, when, history.params, rtol=rtol, progress=progress, **options)
    outputs.save(result)
    _print_series(result, saved=bool(outputs.output or outputs.store or outputs.plot))
    outputs.draw(lambda: js.plot.trend(result))


def _print_series(result: Any, saved: bool) -> None:
    r0, statuses = result["r0"], [Status(code) for code in result["status"].values]
    if r0.size <= _MOST_ROWS_PRINTED:
        when = (
            result["date"].values.astype("M8[D]").astype(str)
            if "date" in result.coords
            else result["time"].values
        )
        rows = zip(when, r0.values, (status.name.lower() for status in statuses), strict=True)
        print_table(
            ["date" if "date" in result.coords else result["time"].attrs["units"], "r0", "status"], rows
        )
    elif not saved:
        report("Nothing is saved. Add -o FILE to keep the values, or --plot FILE to draw them.")
    if known := int(r0.count()):
        span = f"{r0.min():.7g} to {r0.max():.7g}"
        print(f"{number_in(result)} is {span}, above 1 in {int((r0 > 1).sum())} of {known}.")
    for status in sorted(set(statuses) - {Status.OK}):
        cause = (
            "The record has a gap, or a parameter is NaN."
            if status == Status.MISSING_INPUT
            else status.message
        )
        print(f"No value in {statuses.count(status)} of {r0.size}: {cause}")
