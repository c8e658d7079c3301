"""Commands about one point: r0, check and bench."""

import math
from typing import Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import Averaged, Device, Gradients, Json, Rtol, Vary, gradient_names
from jaxseason._cli.subject import Subject
from jaxseason._cli.summary import number_in
from jaxseason._cli.terminal import print_json, print_table
from jaxseason._model.errors import ModelError
from jaxseason._model.status import Status


def register(app: typer.Typer) -> None:
    add_commands(app, r0, check, bench)


def r0(
    subject: Subject,
    gradients: Gradients = None,
    averaged: Averaged = False,
    rtol: Rtol = 1e-6,
    as_json: Json = False,
    device: Device = None,
) -> None:
    """Print R0, with its error and gradient."""
    options: dict[str, Any] = dict(gradients=gradient_names(gradients), averaged=averaged, rtol=rtol)
    options |= {} if device is None else dict(device=device)
    model = subject.model
    point = js.sweep(model, {}, subject.params, **options)
    if status := Status(int(point["status"])):
        from jaxseason._floquet import Output, Request
        from jaxseason._sweep.explanations import explanation

        cause = explanation(
            status, model, subject.params, Request((Output.R0, *[Output.AVERAGED] * averaged), rtol)
        )
        raise ModelError(f"No {number_in(point)} ({status.name.lower()}). {cause}")
    named = dict(number=point.attrs["number"]) if "number" in point.attrs else {}
    record = {"model": model.name, **named, **_values(point), "rtol": rtol}
    print_json(record) if as_json else _print_point(record)


def _values(point: Any) -> dict[str, Any]:
    values = {name: point[name].item() for name in ("r0", "error", "r0_averaged") if name in point}
    along_wrt = [name for name in ("gradient", "elasticity") if name in point]
    return values | {name: point[name].to_series().to_dict() for name in along_wrt}


def _print_point(record: dict[str, Any]) -> None:
    digits = min(15, max(7, 1 - int(f"{record['rtol']:e}".split("e")[1])))
    number = record.get("number", "R0")
    print(f"{number} = {record['r0']:.{digits}g} (relative error {record['error']:.1e})")
    if "r0_averaged" in record:
        averaged = record["r0_averaged"]
        print(f"averaged {number}" + (": none" if math.isnan(averaged) else f" = {averaged:.{digits}g}"))
    if "gradient" in record:
        print()
        rows = [(name, value, record["elasticity"][name]) for name, value in record["gradient"].items()]
        print_table(["parameter", "gradient", "elasticity"], rows)


def check(subject: Subject) -> None:
    """Test that a model meets the assumptions behind R0."""
    findings = js.check(subject.model, subject.params)
    print(findings)
    if not findings.ok:
        raise typer.Exit(1)


def bench(subject: Subject, vary: Vary = None, rtol: Rtol = 1e-6) -> None:
    """Time a sweep, and say where the time goes."""
    grid = parsing.grid(vary)
    model, params = subject.model, subject.params
    from jaxseason._sweep.bench import bench

    print(bench(model, grid or None, params, rtol=rtol))
