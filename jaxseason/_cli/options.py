"""Options that several commands take."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing, startup
from jaxseason._model.errors import ModelError
from jaxseason._results.atomic import check_writable

RESULT_SUFFIXES = (".nc", ".csv")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def _checked_rtol(rtol: float) -> float:
    if not 0 < rtol < 1:
        raise ModelError(f"--rtol {rtol:g}: the tolerance must lie between 0 and 1, like 1e-6.")
    return rtol


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Averaged = Annotated[bool, typer.Option("--averaged", help="Also compute the R0 of the averaged model.")]
Rtol = Annotated[
    float, typer.Option("--rtol", metavar="X", callback=_checked_rtol, help="The relative tolerance.")
]
Vary = Annotated[  # `parsing.grid` turns it into name → values
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="NAME=AXIS",
        help="An axis: START:STOP:COUNT, START:STOP:COUNT:log or A,B,C. Repeat for a grid.",
    ),
]
Gradients = Annotated[  # `gradient_names` turns it into a verb's `gradients`
    list[str] | None,
    typer.Option("--gradients", metavar="NAMES", help="Parameters to differentiate by (a,b,c), or all."),
]
Outbreak = Annotated[
    str | None,
    typer.Option(
        "--outbreak",
        metavar="NAME",
        help="Also compute the chance of an outbreak from a case in this compartment. --plot draws its mean.",
    ),
]
Scenarios = Annotated[
    Path | None,
    typer.Option("--scenarios", metavar="FILE", help="A table of points: a row each, a column a parameter."),
]
Draws = Annotated[
    Path | None,
    typer.Option(
        "--draws",
        metavar="FILE",
        help="Draws of parameters: a table with a row each, or a posterior in NetCDF.",
    ),
]
Times = Annotated[
    str | None,
    typer.Option(
        "--times", metavar="AXIS", help="Of the first case: START:STOP:COUNT or A,B,C. Default: a period."
    ),
]
Variable = Annotated[str | None, typer.Option("--variable", metavar="NAME", help="What to draw.")]
Variables = Annotated[
    list[str] | None, typer.Option("--variable", metavar="NAMES", help="What to draw (a,b,c).")
]
MaskSea = Annotated[
    bool, typer.Option("--mask-sea", help="Paint a map's sea and lakes grey. Needs the extra `maps`.")
]
Output = Annotated[
    Path | None, typer.Option("-o", "--output", metavar="FILE", help="Save the result: .nc or .csv.")
]
Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Draw it: .png, .pdf or .svg.")]
Device = Annotated[str | None, typer.Option("--device", metavar="KIND", help="cpu, gpu or tpu.")]


def gradient_names(texts: list[str] | None) -> str | tuple[str, ...]:
    names = parsing.names(texts)
    return "all" if names == ["all"] else tuple(names)


@dataclasses.dataclass
class Outputs:
    """-o and --plot. Both paths are checked before the command starts."""

    output: Output = None
    plot: Plot = None

    def __post_init__(self) -> None:
        self.output = self.output and check_writable(self.output, RESULT_SUFFIXES)
        self.plot = self.plot and check_writable(self.plot, PICTURE_SUFFIXES)

    def prepare(self) -> None:
        """Have what saving and drawing need imported while the kernels compile."""
        saving = ["jaxseason._results.files", "h5netcdf"] if self.output else []
        drawing = ["jaxseason.plot._figure", "matplotlib.backends.backend_agg"] if self.plot else []
        startup.import_while_compiling(saving + drawing)

    def protect(self, *inputs: Path) -> None:
        """Refuse to write the result over a file that the command reads."""
        existing = [path for path in (path.expanduser() for path in inputs) if path.exists()]
        if self.output and self.output.exists() and any(map(self.output.samefile, existing)):
            raise ModelError(f"-o {self.output} would replace a file that is read. Choose another name.")

    def write(self, result: Any, draw: Callable[[Any], Any] | None = None) -> None:
        """Save the result, then the axes that `draw(result)` returns, each if it was asked for."""
        self.save(result)
        if draw:
            self.draw(lambda: draw(result))

    def save(self, result: Any) -> None:
        if self.output:
            js.save(result, self.output)

    def draw(self, draw: Callable[[], Any]) -> None:
        if self.plot:
            from jaxseason.plot._figure import offscreen, save

            with offscreen():
                save(draw(), self.plot)
