"""Commands about F and V: routes and symbolic."""

from pathlib import Path
from typing import Annotated

import typer

import jaxseason as js
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import Device, Json, Outputs, Rtol
from jaxseason._cli.subject import Subject
from jaxseason._cli.terminal import print_json, print_table
from jaxseason._results.atomic import check_writable, replacing


def register(app: typer.Typer) -> None:
    add_commands(app, routes, symbolic)


def routes(
    subject: Subject, *, rtol: Rtol = 1e-6, outputs: Outputs, device: Device = None, as_json: Json = False
) -> None:
    """Compute each route's share of R0."""
    result = js.routes(subject.model, subject.params, rtol=rtol, device=device)
    outputs.save(result)
    shares = (
        result["share"].transpose("source", "into").to_series().sort_values(ascending=False, kind="stable")
    )
    rows = shares[shares > 0].reset_index()
    if as_json:
        print_json(dict(r0=result.attrs["r0"], routes=rows.to_dict("records")))
    else:
        print_table(list(rows), rows.values)
        print(f"{subject.model._question.label} = {result.attrs['r0']:.7g}")
    outputs.draw(lambda: js.plot.routes(result))


def symbolic(
    subject: Subject,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX for a paper's methods.")] = False,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE.tex", help="Save that LaTeX.")
    ] = None,
) -> None:
    """Print the equations, F, V and the frozen R0 as formulas. Needs the extra `symbolic`."""
    target = output and check_writable(output, (".tex",))
    formulas = js.symbolic(subject.model, subject.params)
    if target:
        with replacing(target) as draft:
            draft.write_text(formulas.latex(), "utf-8")
    print(formulas.latex() if latex else formulas)
