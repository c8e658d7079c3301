"""The options that say where a command computes, and whether into a store."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxseason._cli.options import Device, Outputs
from jaxseason._results.atomic import check_writable


@dataclasses.dataclass
class Machines:
    """--device and --scheduler."""

    device: Device = None
    scheduler: Annotated[
        str | None,
        typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        """The verb's keywords, for those that were given."""
        options = dict(device=self.device, client=self.scheduler)
        return {name: value for name, value in options.items() if value is not None}


@dataclasses.dataclass
class Hardware(Machines):
    """Those, and --float32."""

    float32: Annotated[bool, typer.Option("--float32", help="Compute in single precision.")] = False

    @property
    def options(self) -> dict[str, Any]:
        return super().options | (dict(precision="float32") if self.float32 else {})


@dataclasses.dataclass
class StoredOutputs(Outputs):
    """-o, which may also name a store, and --plot."""

    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="FILE", help="Save the result: .nc, .csv, or .zarr to resume."
        ),
    ] = None

    def __post_init__(self) -> None:
        self.store = None
        if self.output and not (self.output.suffix.lower() == ".zarr" and self.output.expanduser().is_dir()):
            check_writable(self.output, (".nc", ".csv", ".zarr"))
        if self.output and self.output.suffix.lower() == ".zarr":
            self.store, self.output = self.output.expanduser(), None
        super().__post_init__()

    @property
    def options(self) -> dict[str, Any]:
        """The verb's keyword, if there is a store."""
        return dict(store=self.store) if self.store else {}
