"""The model that a command works on: MODEL, --set and --climate."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.cache import configure_cache
from jaxseason._cli.loading import load_model
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, overridden

_MOST_PERIODS = 24

TemperatureUnit = Annotated[
    str | None,
    typer.Option("--temperature-unit", metavar="UNIT", help="Its unit of temperature: C, F, K or 0.1C."),
]
RainfallUnit = Annotated[
    str | None,
    typer.Option("--rainfall-unit", metavar="UNIT", help="Its unit of rain, like mm, in or mm/day."),
]


def missing_codes(texts: list[str] | None) -> list[str | dict[str, list[str]]]:
    """The codes from an option that may be repeated or hold commas. `RH=-1` is one column's, `<=5` is not."""
    found: list[str | dict[str, list[str]]] = []
    for text in texts or ():
        own = re.fullmatch(r"(.*?\w.*?)(?<![<>])=(.+)", text)
        listed = own[2] if own else text
        if re.fullmatch(r"\s*-?\d+,\d\d?\s*", listed):
            raise ModelError(
                f"--missing {text}: write decimals with a point, and repeat --missing for two codes."
            )
        codes = parsing.names([listed])
        found += [{own[1].strip(): codes}] if own else codes
    return found


def row_choices(texts: list[str] | None) -> dict[str, str]:
    """Column → value. `region=` chooses the rows in which that cell is empty."""
    blank = [text for text in texts or () if re.fullmatch(r"[^=]+=", text)]
    filled = parsing.assignments(
        "--where", (text for text in texts or () if text not in blank), "COLUMN=VALUE"
    )
    return {text[:-1].strip(): "" for text in blank} | filled


@dataclasses.dataclass
class ClimateFormat:
    """What a climate file may leave open."""

    temperature_column: Annotated[
        str | None,
        typer.Option("--temperature-column", metavar="NAME", help="The climate file's temperature column."),
    ] = None
    rainfall_column: Annotated[
        str | None, typer.Option("--rainfall-column", metavar="NAME", help="Its rainfall column.")
    ] = None
    date_column: Annotated[
        str | None, typer.Option("--date-column", metavar="NAME", help="Its date column.")
    ] = None
    temperature_unit: TemperatureUnit = None
    rainfall_unit: RainfallUnit = None
    day_first: Annotated[
        bool | None,
        typer.Option(
            "--day-first/--month-first", show_default=False, help="How to read the date 01/02/2020."
        ),
    ] = None
    missing: Annotated[
        list[str] | None,
        typer.Option(
            "--missing",
            metavar="CODE",
            help="A further code for a missing value in it, or COLUMN=CODE. Repeatable.",
        ),
    ] = None
    where: Annotated[
        list[str] | None,
        typer.Option("--where", metavar="COLUMN=VALUE", help="Read only these of its rows. Repeatable."),
    ] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if value not in (None, [])}

    def read(self, paths: list[Path]) -> Any:
        options = self.given
        options.update(missing=missing_codes(self.missing), where=row_choices(self.where))
        return js.read_climate(paths, **options)


@dataclasses.dataclass(kw_only=True)
class BareSubject:
    """MODEL and what changes it, for a command without --climate or with its own. JAX loads on first use."""

    model_name: Annotated[
        str, typer.Argument(metavar="MODEL", help="NAME or NAME:PRESET from the catalogue, or FILE.py:NAME.")
    ]
    set_values: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter. Repeatable.")
    ] = None
    into: Annotated[
        list[str] | None,
        typer.Option(
            "--into", metavar="NAMES", help="Use the type reproduction number of these compartments (a,b)."
        ),
    ] = None
    invading: Annotated[
        list[str] | None,
        typer.Option(
            "--invading", metavar="NAMES", help="Use the invasion number of the strain in these (a,b)."
        ),
    ] = None
    period: Annotated[
        str | None,
        typer.Option(
            "--period", metavar="TIME", help="A multiple of the period: that of a resident's cycle."
        ),
    ] = None
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Do not keep or reuse compiled code.")] = False

    def __post_init__(self) -> None:
        texts = parsing.assignments("--set", self.set_values)
        self.values = {name: parsing.parameter_value(t, f"--set {name}={t}") for name, t in texts.items()}

    @functools.cached_property
    def model(self) -> Model:
        return self._loaded()

    def _loaded(self) -> Model:
        configure_cache(not self.no_cache)
        model = load_model(self.model_name)
        overridden(model, self.values)  # refuses an unknown name
        if self.period is not None:
            model = self._over(model, parsing.number(self.period, f"--period {self.period}"))
        model = js.invading(model, parsing.names(self.invading)) if self.invading else model
        return js.by_type(model, parsing.names(self.into)) if self.into else model

    def _over(self, model: Model, length: float) -> Model:
        """Pulses still come as often as before."""
        if not model.pulses:
            return model.replace(period=length)
        from jaxseason._sensitivity.altered import period_of
        from jaxseason._tracing.pulses import over_periods

        period = period_of(model, self.values)
        counts = [k for k in range(1, _MOST_PERIODS + 1) if math.isclose(k * period, length)]
        if not counts:
            raise ModelError(
                f"The model's pulses come every {period:g}, so --period must be a whole multiple of that, "
                f"up to {_MOST_PERIODS} times, not {length:g}."
            )
        return over_periods(model, period, counts[0])

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        """What to pass as a verb's `params`."""
        return dict(self.values)


@dataclasses.dataclass(kw_only=True)
class RecordSubject(BareSubject):
    """MODEL, --set and the record of --climate."""

    climate_files: Annotated[
        list[Path] | None,
        typer.Option(
            "--climate", metavar="FILE", help="Force the model with this record's mean year. Repeatable."
        ),
    ] = None
    climate_format: ClimateFormat

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.climate_format.given and not self.climate_files:
            raise ModelError("An option describes a climate file, but there is none. Add --climate FILE.")

    @functools.cached_property
    def record(self) -> Any:
        """The climate record as it was read, or None."""
        return self.climate_format.read(self.climate_files) if self.climate_files else None


@dataclasses.dataclass(kw_only=True)
class Subject(RecordSubject):
    """A model under a climate that repeats: the record's mean year, or all of its years."""

    whole_record: Annotated[
        bool,
        typer.Option("--whole-record", help="Take its whole years day by day, in place of the mean year."),
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.whole_record and not self.climate_files:
            raise ModelError("--whole-record needs a record. Add --climate FILE.")

    @functools.cached_property
    def model(self) -> Model:
        model = self._loaded()
        if not self.whole_record:
            return model
        self._require_unset(self.record)
        return js.whole_record(self.record, model.replace(params=self.values))

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        """What to pass as a verb's `params`: the climate's forcings, and --set."""
        if self.whole_record:  # the model holds both, but for a parameter that was its period
            return {name: x for name, x in self.model.params.items() if name in {*self.record, *self.values}}
        forcings = js.mean_year(self.record, self.model, self.values) if self.climate_files else {}
        self._require_unset(forcings)
        return forcings | self.values

    def _require_unset(self, variables: Iterable[str]) -> None:
        for name in self.values.keys() & set(variables):
            raise ModelError(f"--climate and --set both give {name}. Leave out one of the two.")
