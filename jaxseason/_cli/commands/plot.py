"""The command plot."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import MaskSea, Outputs, Variable
from jaxseason._model.errors import ModelError, require_known

# Kinds of result that are not drawn by the function of their own name.
_DRAWN_BY = dict(map="r0_map", outcomes="sweep")


def register(app: typer.Typer) -> None:
    add_commands(app, plot)


def plot(
    file: Annotated[Path, typer.Argument(metavar="RESULT", help="A saved result: .nc, .csv or .zarr.")],
    picture: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", "--plot", metavar="FILE", help=".png, .pdf or .svg. Default: RESULT.png."
        ),
    ] = None,
    variable: Variable = None,
    wrt: Annotated[
        str | None, typer.Option("--wrt", metavar="NAME", help="Draw the elasticity to this parameter.")
    ] = None,
    averaged: Annotated[bool, typer.Option("--averaged", help="Also draw the averaged R0.")] = False,
    at: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="NAME=VALUE", help="Hold an axis at its nearest value. Repeatable."),
    ] = None,
    mask_sea: MaskSea = False,
    baseline: Annotated[
        Path | None, typer.Option("--baseline", metavar="RESULT", help="Draw a map's change from this one.")
    ] = None,
) -> None:
    """Draw a saved result."""
    outputs = Outputs(plot=picture or file.absolute().parent / f"{file.absolute().stem}.png")
    result = js.load(file)
    given = dict(variable=variable, wrt=wrt, averaged=averaged, mask_sea=mask_sea, baseline=baseline)
    options = {name: value for name, value in given.items() if value}
    draw = _plot_function(file, result.attrs["kind"], options)
    for name, text in parsing.assignments("--at", at).items():
        result = _held(result, name, text)
    options |= dict(baseline=js.load(baseline)) if baseline else {}
    outputs.draw(lambda: draw(result, **options))
    print(f"Wrote {picture or file.with_suffix('.png')}")


def _plot_function(file: Path, kind: str, options: dict[str, Any]) -> Callable[..., Any]:
    name = _DRAWN_BY.get(kind, kind)
    if name == "save" or name not in js.plot.__all__:  # type: ignore[attr-defined]
        raise ModelError(f"{file} holds a result of the kind {kind!r}, which has no plot. Use js.load.")
    function = getattr(js.plot, name)
    for option in options.keys() - inspect.signature(function).parameters.keys():
        flag = option.replace("_", "-")
        raise ModelError(f"--{flag} does not apply to a result of the kind {kind!r}. Leave it out.")
    return function


def _held(result: Any, name: str, text: str) -> Any:
    require_known("axis", [name], list(getattr(result, "sizes", ())))
    values = result[name].values
    if values.dtype.kind not in "iuf":
        labels = [str(label) for label in values]
        require_known(name, [text], labels)
        return result.isel({name: labels.index(text)})
    wanted = parsing.number(text, f"--at {name}={text}")
    index = result[name].copy(data=abs(values - wanted)).argmin(name).item()
    if not values.min() <= wanted <= values.max() and abs(values[index] - wanted) > 1e-3 * abs(wanted):
        raise ModelError(f"--at {name}={text}: the axis runs from {values.min():g} to {values.max():g}.")
    return result.isel({name: index})
