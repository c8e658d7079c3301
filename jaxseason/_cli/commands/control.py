"""The commands control and strategies."""

import dataclasses
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.history import History, State, Stretch, initial_state
from jaxseason._cli.loading import load_object
from jaxseason._cli.options import Json, Outputs, Variables
from jaxseason._cli.terminal import print_frame, print_json, print_table, progress_bar


def register(app: typer.Typer) -> None:
    add_commands(app, control, strategies)


@dataclasses.dataclass(kw_only=True)
class Steering:
    """The problem that both commands solve."""

    history: History
    cost: Annotated[
        str, typer.Option("--cost", metavar="FILE.py:NAME", help="A function (t, y, p): the running cost.")
    ]
    controls: Annotated[
        list[str],
        typer.Option("--control", metavar="NAME=LOW:HIGH", help="A parameter to steer. Repeatable."),
    ]
    stretch: Stretch
    state: State = None
    intervals: Annotated[
        int | None,
        typer.Option("--intervals", metavar="N", help="Pieces of a schedule. Default: 12 a period, or 200."),
    ] = None
    evaluations: Annotated[
        int, typer.Option("--evaluations", metavar="N", help="The most runs in one descent.")
    ] = 2000

    def solve(self, verb: Any, **options: Any) -> Any:
        history = self.history
        options |= dict(controls=parsing.bounds("--control", self.controls), state=initial_state(self.state))
        options |= dict(horizon=self.stretch.ends(history), intervals=self.intervals) | history.options
        problem = history.model, load_object(self.cost, "--cost"), history.params
        with progress_bar("Optimising") as progress:
            return verb(*problem, evaluations=self.evaluations, progress=progress, **options)


def control(
    steering: Steering,
    *,
    outputs: Outputs,
    variable: Variables = None,
    as_json: Json = False,
) -> None:
    """Find the schedules of controls that minimise a cost."""
    result = steering.solve(js.optimal_control)
    outputs.save(result.to_dataset())
    schedules = {name: values.values for name, values in result.schedules.items()}
    if as_json:
        time = result.schedules["time"].values
        print_json(dict(cost=result.cost, converged=result.converged, time=time, schedules=schedules))
    else:
        rows = ([name, u[0], u[-1], u.min(0), u.mean(0), u.max(0)] for name, u in schedules.items())
        print_table(["control", "first", "last", "lowest", "mean", "highest"], rows)
        print(f"Cost {result.cost:.7g}, {'' if result.converged else 'not '}converged.")
    outputs.draw(lambda: js.plot.control(result, variable=parsing.names(variable) or None))


def strategies(
    steering: Steering,
    *,
    chosen: Annotated[
        list[str] | None,
        typer.Option("--strategy", metavar="NAMES", help="Controls used together (a,b). Default: every set."),
    ] = None,
    infections: Annotated[
        list[str] | None,
        typer.Option("--infections", metavar="NAMES", help="The compartments whose new infections count."),
    ] = None,
    outputs: Outputs,
    as_json: Json = False,
) -> None:
    """Compare sets of controls by cost, infections averted and cost-effectiveness."""
    sets = [parsing.names([text]) for text in chosen or ()] or None
    result = steering.solve(
        js.compare_strategies, strategies=sets, infections=parsing.names(infections) or None
    )
    outputs.save(result.table)
    if as_json:
        print_json(result.table.to_dict("index"))
    else:
        print_frame(result.table.astype(object).where(result.table.notna(), None))
    outputs.draw(lambda: js.plot.strategies(result))
