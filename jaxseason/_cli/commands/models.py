"""The command models."""

from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli.groups import add_commands
from jaxseason._cli.loading import is_file, load_model
from jaxseason._cli.options import Json
from jaxseason._cli.terminal import cell, print_json, print_table
from jaxseason._model.model import Model, Parameter


def register(app: typer.Typer) -> None:
    add_commands(app, models)


def models(
    name: Annotated[
        str | None, typer.Argument(metavar="MODEL", help="NAME, NAME:PRESET or FILE.py:NAME.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the catalogue, or one model's presets and parameters."""
    if name is None:
        entries = {name: _entry(name) for name in js.catalogue.names()}
        return print_json(entries) if as_json else _print_catalogue(entries)
    record = _record(load_model(name)) | ({} if is_file(name) else _entry(name.partition(":")[0]))
    return print_json(record) if as_json else _print_model(record)


def _entry(name: str) -> dict[str, Any]:
    description = js.catalogue.describe(name)
    return dict(title=description.title, source=description.source, presets=js.catalogue.presets(name))


def _record(model: Model) -> dict[str, Any]:
    parameters = {
        name: dict(value=_shown(value), **vars(model.about.get(name, Parameter())))
        for name, value in model.params.items()
    }
    period = model.params[model.period] if isinstance(model.period, str) else model.period
    timing = dict(period=period, time_unit=model.time_unit)
    return dict(model=model.name, infected=model.infected, **timing, parameters=parameters)


def _shown(value: Any) -> Any:
    return "(a function of time)" if callable(value) else value


def _print_catalogue(entries: dict[str, dict[str, Any]]) -> None:
    rows = [(name, entry["title"], ", ".join(entry["presets"])) for name, entry in entries.items()]
    print_table(["model", "about", "presets (the first is the default)"], rows)


def _print_model(record: dict[str, Any]) -> None:
    print(cell(record["model"]))
    if "title" in record:
        print(f"{record['title']}\nSource: {record['source']}\nPresets: {', '.join(record['presets'])}")
    print(f"Infected: {cell(', '.join(record['infected']))}")
    print(f"Period: {cell(record['period'])}, in {record['time_unit']}s\n")
    rows = [
        (name, each["value"], each["unit"], " to ".join(map(cell, each["range"] or ())), each["meaning"])
        for name, each in record["parameters"].items()
    ]
    print_table(["parameter", "value", "unit", "range", "meaning"], rows)
