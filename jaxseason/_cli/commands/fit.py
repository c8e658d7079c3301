"""The command fit."""

import dataclasses
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.history import History, State, initial_state, moment
from jaxseason._cli.loading import load_object
from jaxseason._cli.options import Json, Outputs
from jaxseason._cli.subject import ClimateFormat, missing_codes, row_choices
from jaxseason._cli.summary import number_in
from jaxseason._cli.terminal import print_frame, print_json, progress_bar
from jaxseason._model.errors import ModelError

if TYPE_CHECKING:
    import xarray as xr


def register(app: typer.Typer) -> None:
    add_commands(app, fit)


@dataclasses.dataclass
class RecordFormat(ClimateFormat):
    """The plain names of these options go to the table of cases."""

    date_column: Annotated[
        str | None, typer.Option("--climate-date-column", metavar="NAME", help="Its date column.")
    ] = None
    day_first: Annotated[
        bool | None,
        typer.Option(
            "--climate-day-first/--climate-month-first", show_default=False, help="How it writes dates."
        ),
    ] = None
    missing: Annotated[
        list[str] | None,
        typer.Option("--climate-missing", metavar="CODE", help="A further code for a missing value in it."),
    ] = None
    where: Annotated[
        list[str] | None,
        typer.Option("--climate-where", metavar="COLUMN=VALUE", help="Read only these of its rows."),
    ] = None

    def read(self, paths: list[Path]) -> "xr.Dataset":
        """Errors and warnings name the options as this command spells them."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                record = super().read(paths)
        except ModelError as error:
            raise ModelError(_with_climate_flags(error)) from error
        for each in caught:
            warnings.warn(_with_climate_flags(each.message), each.category, stacklevel=1)
        return record


def _with_climate_flags(message: Exception | str) -> str:
    return re.sub(r"--(?=date-column|day-first|month-first|missing|where)", "--climate-", str(message))


@dataclasses.dataclass(kw_only=True)
class FitHistory(History):
    climate_format: RecordFormat
    start: Annotated[
        str | None,
        typer.Option(
            "--start", metavar="DATE", help="The date of t = 0. Default: the cases' first 1 January."
        ),
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        return dict(climate=self.record, start=self.start)


@dataclasses.dataclass
class Cases:
    """The table of cases, and what it may leave open."""

    file: Annotated[Path, typer.Argument(metavar="CASES", help="A table of new cases: text or .xlsx.")]
    column: Annotated[str | None, typer.Option("--column", metavar="NAME", help="Its column of counts.")] = (
        None
    )
    dates: Annotated[
        str | None, typer.Option("--date-column", metavar="NAME", help="Its column of dates.")
    ] = None
    marks: Annotated[
        str | None,
        typer.Option("--date-marks", metavar="start|end", help="Which day of its interval a date is."),
    ] = None
    weeks: Annotated[
        str | None,
        typer.Option("--weeks", metavar="cdc|iso|jan1", help="Weeks from Sunday, Monday or 1 January."),
    ] = None
    days_lead: Annotated[
        bool | None,
        typer.Option(
            "--day-first/--month-first", show_default=False, help="How to read the date 01/02/2020."
        ),
    ] = None
    codes: Annotated[
        list[str] | None,
        typer.Option("--missing", metavar="CODE", help="A further code for a missing count. Repeatable."),
    ] = None
    rows: Annotated[
        list[str] | None,
        typer.Option("--where", metavar="COLUMN=VALUE", help="Read only these rows of cases. Repeatable."),
    ] = None
    first: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="Fit only intervals that end after this.")
    ] = None
    last: Annotated[
        str | None, typer.Option("--until", metavar="DATE", help="Fit only intervals that end by this.")
    ] = None

    def read(self) -> Any:
        from jaxseason._dynamics.clock import as_dates

        options: dict[str, Any] = dict(date_column=self.dates, date_marks=self.marks, weeks=self.weeks)
        options |= dict(missing=missing_codes(self.codes), where=row_choices(self.rows))
        whole = cases = js.read_cases(self.file, column=self.column, day_first=self.days_lead, **options)
        if self.first:
            cases = cases[cases.index > as_dates([self.first], f"--from {self.first}")[0]]
        if self.last:
            cases = cases[cases.index <= as_dates([self.last], f"--until {self.last}")[0]]
        if len(cases) < 2:
            raise ModelError(
                f"That leaves {len(cases)} interval(s): those of {self.file} end from "
                f"{whole.index[0]:%Y-%m-%d} to {whole.index[-1]:%Y-%m-%d}. Check --from and --until."
            )
        return cases


@dataclasses.dataclass
class SearchOptions:
    likelihood: Annotated[
        str, typer.Option("--likelihood", metavar="NAME", help="negative_binomial, poisson or least_squares.")
    ] = "negative_binomial"
    samples: Annotated[int, typer.Option("--samples", metavar="N", help="The size of the hypercube.")] = 256
    starts: Annotated[int, typer.Option("--starts", metavar="N", help="How many of them are refined.")] = 4
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The hypercube's seed.")] = 0


def fit(
    history: FitHistory,
    cases: Cases,
    *,
    observe: Annotated[
        str,
        typer.Option("--observe", metavar="FILE.py:NAME", help="A function (t, y, p): the rate of cases."),
    ],
    free: Annotated[
        list[str],
        typer.Option(
            "--free", metavar="NAME=LOW:HIGH", help="A parameter or compartment to fit. Repeatable."
        ),
    ],
    state: State = None,
    begin: Annotated[
        str | None,
        typer.Option(
            "--begin", metavar="TIME", help="When the initial state holds. Default: as the cases begin."
        ),
    ] = None,
    search: SearchOptions,
    outputs: Outputs,
    as_json: Json = False,
) -> None:
    """Fit parameters and initial states to reported cases."""
    outputs.protect(cases.file, *history.climate_files or ())
    options = dict(free=parsing.bounds("--free", free), state=initial_state(state), **vars(search))
    options |= dict(begin=None if begin is None else moment("--begin", begin)) | history.options
    counts, model, rate = cases.read(), history.model, load_object(observe, "--observe")
    with progress_bar("Fitting") as progress:
        result = js.fit(model, counts, history.params, observe=rate, progress=progress, **options)
    outputs.save(result.to_dataset())
    (_print_json if as_json else _print)(result)
    outputs.draw(lambda: js.plot.fit(result))


def _print_json(result: Any) -> None:
    names = "params", "state", "r0", "r0_interval", "log_likelihood", "dispersion", "converged", "warnings"
    record = {name: getattr(result, name) for name in names}
    print_json(record | dict(estimates=result.estimates.to_dict("index"), start=result.series.attrs["start"]))


def _print(result: Any) -> None:
    print_frame(result.estimates)
    print(
        "{} {:.5g} (95 %: {:.5g} to {:.5g})".format(number_in(result.series), result.r0, *result.r0_interval)
    )
    print(
        f"Log-likelihood {result.log_likelihood:.2f}, dispersion {result.dispersion:.3g}, "
        f"{'' if result.converged else 'not '}converged. t = 0 is {result.series.attrs['start'][:10]}."
    )
