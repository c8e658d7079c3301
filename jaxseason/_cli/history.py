"""The model and its course in time: MODEL, --set, and what makes parameters vary."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxseason._cli import parsing
from jaxseason._cli.loading import load_object
from jaxseason._cli.subject import RecordSubject
from jaxseason._model.errors import ModelError, require_known
from jaxseason._model.model import DAYS_PER_UNIT

_DATE = re.compile(r"\s*\d{4}-\d\d")
_MOST_TIMES = 10_000_000
_DEFAULT_PERIODS = 10

State = Annotated[
    list[str] | None, typer.Option("--state", metavar="NAME=VALUE", help="Set a compartment. Repeatable.")
]
Every = Annotated[
    str | None, typer.Option("--every", metavar="TIME", help="The time between outputs. Default: a day.")
]


def initial_state(texts: list[str] | None) -> dict[str, Any] | None:
    given = parsing.assignments("--state", texts)
    return {
        name: parsing.parameter_value(text, f"--state {name}={text}") for name, text in given.items()
    } or None


def moment(option: str, text: str) -> str | float:
    """A date as it was typed, or a time."""
    return text.strip() if _DATE.match(text) else parsing.number(text, f"{option} {text}")


@dataclasses.dataclass(kw_only=True)
class History(RecordSubject):
    """A subject whose climate is taken as it happened, not as a mean year."""

    climate_files: Annotated[
        list[Path] | None,
        typer.Option(
            "--climate", metavar="FILE", help="Force the model with this record, date by date. Repeatable."
        ),
    ] = None
    start: Annotated[
        str | None,
        typer.Option(
            "--start", metavar="DATE", help="The date of t = 0. Default: the record's first 1 January."
        ),
    ] = None
    trends: Annotated[
        list[str] | None,
        typer.Option(
            "--trend", metavar="NAME=SLOPE", help="Add this much a unit of time to a parameter. Repeatable."
        ),
    ] = None
    functions: Annotated[
        list[str] | None,
        typer.Option(
            "--function", metavar="NAME=FILE.py:NAME", help="Make a parameter a function of t. Repeatable."
        ),
    ] = None

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        slopes = parsing.assignments("--trend", self.trends, "NAME=SLOPE")
        sources = parsing.assignments("--function", self.functions, "NAME=FILE.py:NAME")
        require_known("parameter", [*slopes, *sources], self.model.params)
        for name in sources.keys() & {*slopes, *self.values}:
            raise ModelError(f"--function sets {name}, and so does --set or --trend. Leave out one.")
        functions = {name: load_object(text, "--function") for name, text in sources.items()}
        return self.values | functions | {name: self._line(name, text) for name, text in slopes.items()}

    def _line(self, name: str, text: str) -> Any:
        import numpy as np

        base, slope = (
            {**self.model.params, **self.values}[name],
            parsing.number(text, f"--trend {name}={text}"),
        )
        if base is None or callable(base):
            raise ModelError(f"--trend {name}={text}: {name} is not a number. Use --function.")
        return lambda t: np.asarray(base, float) + slope * t

    @property
    def options(self) -> dict[str, Any]:
        """A verb's `climate` and `start`."""
        default = (
            None
            if self.record is None
            else str(self.record["time"].values[0].astype("M8[Y]").astype("M8[D]"))
        )
        return dict(climate=self.record, start=self.start or default)


@dataclasses.dataclass
class Stretch:
    """--from and --until."""

    begin: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="TIME", help="A time or a date. Default: 0, or the record's beginning."
        ),
    ] = None
    end: Annotated[
        str | None,
        typer.Option(
            "--until", metavar="TIME", help="A time or a date. Default: ten periods on, or the record's end."
        ),
    ] = None

    def ends(self, history: History) -> tuple[float, float]:
        begin = None if self.begin is None else _time(history, "--from", self.begin)
        end = None if self.end is None else _time(history, "--until", self.end)
        first, last = _extent(history, begin or 0.0)
        begin, end = first if begin is None else begin, last if end is None else end
        if not begin < end:
            raise ModelError(f"The times run from {begin:g} to {end:g}. Put --until after --from.")
        return begin, end

    def times(self, history: History, every: str | None) -> Any:
        import numpy as np

        begin, end = self.ends(history)
        step = (
            1 / DAYS_PER_UNIT[history.model.time_unit] if every is None else parsing.number(every, "--every")
        )
        if not (end - begin) / _MOST_TIMES < step:
            raise ModelError(f"--every must be positive, and leave at most {_MOST_TIMES:,} times. Raise it.")
        return np.append(begin + step * np.arange(max(1, np.ceil((end - begin) / step - 1e-6))), end)


def _clock(history: History) -> Any:
    from jaxseason._dynamics.clock import Clock, as_date

    start = history.options["start"]
    return Clock(history.model.time_unit, None if start is None else as_date(start))


def _time(history: History, option: str, text: str) -> float:
    from jaxseason._dynamics.clock import as_dates

    if isinstance(time := moment(option, text), float):
        return time
    if history.options["start"] is None:
        raise ModelError(
            f"{option} {text} is a date, so t = 0 needs one too. Add --start {text.strip()[:4]}-01-01."
        )
    return float(_clock(history).times(as_dates([text.strip()], f"{option} {text}"))[0])


def _extent(history: History, begin: float) -> tuple[float, float]:
    import jax

    from jaxseason._dynamics.timeline import read_timeline
    from jaxseason._tracing.binding import bind

    with jax.enable_x64(True):
        timeline = read_timeline(history.model, history.params, history.record, _clock(history))
        if timeline.gaps:
            return max(timeline.extent[0], 0.0), timeline.extent[1]
        system, inputs = bind(history.model, timeline.params_at(begin))
        return 0.0, begin + _DEFAULT_PERIODS * float(system.period(inputs))
