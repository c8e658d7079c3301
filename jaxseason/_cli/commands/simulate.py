"""The commands simulate and outcomes."""

import dataclasses
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.history import Every, History, State, Stretch, initial_state
from jaxseason._cli.loading import load_object
from jaxseason._cli.options import Outputs, Rtol, Scenarios, Variable, Variables, Vary
from jaxseason._cli.placement import Machines
from jaxseason._cli.terminal import MOST_ROWS_PRINTED, print_table, progress_bar, report
from jaxseason._model.errors import ModelError


def register(app: typer.Typer) -> None:
    add_commands(app, simulate, outcomes)


@dataclasses.dataclass
class GridOptions:
    """--vary and --scenarios."""

    vary: Vary = None
    scenarios: Scenarios = None

    def grid(self, outputs: Outputs) -> Any:
        if self.vary and self.scenarios:
            raise ModelError("Give either axes with --vary, or a table with --scenarios, not both.")
        if self.scenarios:
            from jaxseason._sweep.scenarios import read_scenarios

            outputs.protect(self.scenarios)
            return read_scenarios(self.scenarios)
        return parsing.grid(self.vary, bytes_per_point=0) if self.vary else None


def simulate(
    history: History,
    *,
    stretch: Stretch,
    every: Every = None,
    state: State = None,
    batch: GridOptions,
    rtol: Rtol = 1e-8,
    outputs: Outputs,
    machines: Machines,
    variable: Variables = None,
    log: Annotated[bool, typer.Option("--log", help="Draw on a logarithmic scale.")] = False,
) -> None:
    """Integrate the full system, at one parameter set or many."""
    options: dict[str, Any] = history.options | dict(
        state=initial_state(state), grid=batch.grid(outputs), rtol=rtol, **machines.options
    )
    times = stretch.times(history, every)
    with progress_bar("Simulating") as progress:
        result = js.simulate(history.model, times, history.params, progress=progress, **options)
    outputs.save(result)
    if options["grid"] is not None:
        _print_points(result.isel(time=-1), outputs)
    else:
        _print_ends(result)
    outputs.draw(lambda: js.plot.trajectory(result, variable=parsing.names(variable) or None, log=log))


def outcomes(
    history: History,
    *,
    batch: GridOptions,
    stretch: Stretch,
    state: State = None,
    observe: Annotated[
        str | None,
        typer.Option(
            "--observe", metavar="FILE.py:NAME", help="A function (t, y, p) that gives a rate of cases."
        ),
    ] = None,
    rtol: Rtol = 1e-8,
    outputs: Outputs,
    machines: Machines,
    variable: Variable = None,
) -> None:
    """Compute cumulative infections, peaks and their times over a grid or a table of scenarios."""
    if (grid := batch.grid(outputs)) is None:
        raise ModelError("Give either axes, as in --vary beta=0.1:0.9:200, or a table with --scenarios FILE.")
    options: dict[str, Any] = history.options | dict(
        state=initial_state(state), horizon=stretch.ends(history), rtol=rtol, **machines.options
    )
    options |= dict(observe=load_object(observe, "--observe")) if observe else {}
    with progress_bar("Simulating") as progress:
        result = js.sweep_outcomes(history.model, grid, history.params, progress=progress, **options)
    outputs.save(result)
    _print_points(result, outputs)
    outputs.draw(lambda: js.plot.sweep(result, variable=variable))


def _print_ends(result: Any) -> None:
    """Each variable's total over its groups: at the first time, at the last, and at the highest output."""
    totals = {
        name: values.sum([dim for dim in values.dims if dim != "time"]) for name, values in result.items()
    }
    times, unit = result["time"].values, result["time"].attrs["units"]
    rows = (
        [name, y.values[0], y.values[-1], y.values.max(), y.idxmax().values] for name, y in totals.items()
    )
    print_table(["", f"{unit} {times[0]:g}", f"{unit} {times[-1]:g}", "highest", f"at {unit}"], rows)


def _print_points(result: Any, outputs: Outputs) -> None:
    from jaxseason._results.tidy import as_columns

    status = result["status"]
    if not (outputs.output or outputs.plot) and status.size > MOST_ROWS_PRINTED:
        report("Nothing is saved. Add -o FILE to keep the values, or --plot FILE to draw them.")
    elif not (outputs.output or outputs.plot):
        columns = as_columns(
            result if status.any() else result.drop_vars(["status_time", "status_compartment"])
        )
        columns["status"] = columns.pop("status_name")
        print_table(list(columns), zip(*columns.values(), strict=True))
    flags = zip(status.attrs["flag_values"], status.attrs["flag_meanings"].split(), strict=True)
    counts = {meaning: int((status == value).sum()) for value, meaning in flags}
    print(
        f"{status.size:,} simulations: " + ", ".join(f"{n:,} {meaning}" for meaning, n in counts.items() if n)
    )
