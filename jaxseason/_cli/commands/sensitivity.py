"""The commands elasticities, threshold, timing and best-start."""

from collections.abc import Iterable
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import Device, Json, Outputs, Rtol, Vary, gradient_names
from jaxseason._cli.placement import Hardware, StoredOutputs
from jaxseason._cli.subject import Subject
from jaxseason._cli.summary import number_in, summary
from jaxseason._cli.terminal import print_frame, print_json, print_table, progress_bar
from jaxseason._model.errors import ModelError, require_known

_POINTS_ALONG = 129

Wrt = Annotated[list[str] | None, typer.Option("--wrt", metavar="NAMES", help="The parameters (a,b,c).")]


def register(app: typer.Typer) -> None:
    add_commands(app, elasticities, threshold, timing, best_start)


def elasticities(
    subject: Subject,
    *,
    wrt: Wrt = None,
    vary: Vary = None,
    rtol: Rtol = 1e-6,
    outputs: StoredOutputs,
    hardware: Hardware,
    as_json: Json = False,
) -> None:
    """Rank the parameters by the elasticity of R0, at a point or over a grid."""
    grid = parsing.grid(vary)
    _require_free(grid, subject)
    with progress_bar("Sweeping") as progress:
        options: dict[str, Any] = dict(wrt=gradient_names(wrt) or "all", rtol=rtol, progress=progress)
        options |= hardware.options | outputs.options
        result = js.elasticities(subject.model, subject.params, grid=grid, **options)
    outputs.save(result)
    _print_elasticities(result, as_json)
    outputs.draw(lambda: js.plot.elasticities(result))


def _require_free(names: Iterable[str], subject: Subject) -> None:
    for name in set(names) & set(subject.values):
        raise ModelError(f"{name} is varied, and also fixed by --set. Leave out one of the two.")


def _print_elasticities(result: Any, as_json: bool) -> None:
    points, values = result["status"].dims, result["elasticity"] + 0.0  # no "-0"
    columns = dict(elasticity=values, gradient=result["gradient"])
    if points:
        columns = dict(mean=values.mean(points), lowest=values.min(points), highest=values.max(points))
    if as_json:
        head = dict(flagged=int((result["status"] != 0).sum())) if points else dict(r0=result["r0"].item())
        print_json(head | {name: column.to_series().to_dict() for name, column in columns.items()})
        return
    rows = zip(result["wrt"].values, *(column.values for column in columns.values()), strict=True)
    print_table(["parameter", *columns], rows)
    print(summary(result) if points else f"{number_in(result)} = {result['r0'].item():.7g}")


def threshold(
    subject: Subject,
    *,
    vary: Annotated[
        list[str],
        typer.Option("--vary", metavar="NAME=LOW:HIGH", help="A parameter and its bounds. Two give a curve."),
    ],
    lines: Annotated[
        int,
        typer.Option("--lines", metavar="N", help="For a curve: the lines that it is solved on, each way."),
    ] = 41,
    rtol: Rtol = 1e-6,
    outputs: Outputs,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Find where R0 = 1: a value of one parameter, or a curve in two."""
    bounds = parsing.bounds("--vary", vary)
    _require_free(bounds, subject)
    if len(bounds) > 2:
        raise ModelError("Give --vary once for a value, or twice for a curve. Fix the others with --set.")
    if len(bounds) == 1:
        _one_threshold(subject, *bounds.popitem(), rtol, device, outputs, as_json)
        return
    result = js.threshold_curve(subject.model, bounds, subject.params, lines=lines, rtol=rtol, device=device)
    outputs.save(result)
    table = result.to_dataframe().reset_index(drop=True)
    print_json(table.to_dict("list")) if as_json else print_frame(table)
    outputs.draw(lambda: js.plot.threshold_curve(result))


def _one_threshold(
    subject: Subject,
    name: str,
    bounds: tuple[float, float],
    rtol: float,
    device: str | None,
    outputs: Outputs,
    as_json: bool,
) -> None:
    value = js.threshold(subject.model, name, bounds, subject.params, rtol=rtol, device=device)
    line = f"{subject.model._question.label} = 1 at {name} = {value:.7g}"
    print_json(dict(parameter=name, threshold=value)) if as_json else print(line)
    if outputs.output or outputs.plot:
        axis = parsing.Axis(bounds, _POINTS_ALONG, "log" if 0 < 100 * bounds[0] <= bounds[1] else "linear")
        along = js.sweep(subject.model, {name: axis.values()}, subject.params, rtol=rtol, device=device)
        outputs.write(along.assign_attrs(threshold=value), lambda result: _draw_threshold(result, value))


def _draw_threshold(along: Any, value: float) -> Any:
    ax = js.plot.sweep(along)
    ax.legend(ax.plot(value, 1, "ko"), [f"threshold {value:.5g}"], fontsize="small")
    return ax


def timing(
    subject: Subject,
    *,
    wrt: Wrt,
    bins: Annotated[int, typer.Option("--bins", metavar="N", help="The parts of the period.")] = 52,
    variable: Annotated[
        str | None,
        typer.Option("--variable", metavar="NAME", help="What to draw: elasticity or sensitivity."),
    ] = None,
    rtol: Rtol = 1e-6,
    outputs: Outputs,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Show at which time of the year a change of a parameter moves R0 most."""
    require_known("variable", [variable or "elasticity"], ["elasticity", "sensitivity"])
    result = js.timing(subject.model, parsing.names(wrt), subject.params, bins=bins, rtol=rtol, device=device)
    outputs.save(result)
    curves = {name: result[name].to_pandas() for name in ("sensitivity", "elasticity")}
    if as_json:
        lists = {name: curve.to_dict("list") for name, curve in curves.items()}
        print_json(dict(r0=result.attrs["r0"], time=result["time"].values, **lists))
    else:
        columns = {f"{name}_{key}": curve[key] for name, curve in curves.items() for key in curve}
        rows = zip(result["time"].values, *columns.values(), strict=True)
        print_table([result.attrs["time_unit"], *columns], rows)
    outputs.draw(lambda: js.plot.timing(result, variable=variable))


def best_start(
    subject: Subject,
    *,
    parameter: Annotated[
        str,
        typer.Option(
            "--parameter",
            metavar="NAME",
            help="What the intervention changes; or, alone, what holds its start.",
        ),
    ],
    length: Annotated[str | None, typer.Option("--length", metavar="TIME", help="How long it lasts.")] = None,
    factor: Annotated[
        str | None,
        typer.Option("--factor", metavar="X", help="What the parameter is multiplied by meanwhile."),
    ] = None,
    value: Annotated[str | None, typer.Option("--value", metavar="X", help="Or what it is set to.")] = None,
    rtol: Rtol = 1e-6,
    outputs: Outputs,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Find when to begin a yearly intervention, so that R0 is lowest."""
    texts = dict(length=length, factor=factor, value=value)
    window = {key: parsing.number(text, f"--{key} {text}") for key, text in texts.items() if text is not None}
    if window and subject.whole_record:
        raise ModelError(
            "Under --whole-record this intervention would come once in the record, not once a year. Write it "
            "into the model, as with js.forcing.Window, and give only the --parameter that holds its start."
        )
    _require_free([] if window else [parameter], subject)
    result = js.best_start(subject.model, parameter, subject.params, rtol=rtol, device=device, **window)
    outputs.save(result)
    _print_starts(result, as_json)
    outputs.draw(lambda: js.plot.best_start(result))


def _print_starts(result: Any, as_json: bool) -> None:
    about, r0 = result.attrs, result["r0"]
    if as_json:
        print_json({key: about[key] for key in ("best_start", "best_r0", "r0_without") if key in about})
        return
    rows = [("best", round(about["best_start"], 2), about["best_r0"])]
    rows += [("worst", round(r0.idxmax().item(), 2), r0.max().item())]
    rows += [("without", None, about["r0_without"])] if "r0_without" in about else []
    print_table(["", f"start ({about['time_unit']})", number_in(result)], rows)
