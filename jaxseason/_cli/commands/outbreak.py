"""Commands about a first case: outbreak and expected-cases."""

from typing import TYPE_CHECKING

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import Device, Json, Outputs, Rtol, Times, Variables
from jaxseason._cli.subject import Subject
from jaxseason._cli.terminal import MOST_ROWS_PRINTED, print_json, print_table
from jaxseason._model.errors import ModelError, require_known

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

_TIMES = 365


def register(app: typer.Typer) -> None:
    add_commands(app, outbreak, expected_cases)


def outbreak(
    subject: Subject,
    *,
    times: Times = None,
    variable: Variables = None,
    rtol: Rtol = 1e-6,
    outputs: Outputs,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Compute the chance that one case starts an outbreak, through the year."""
    moments = _listed(times) if times else _over_one_period(subject)
    require_known("variable", parsing.names(variable), subject.model.infected)
    result = js.outbreak_probability(subject.model, moments, subject.params, rtol=rtol, device=device)
    outputs.save(result)
    if as_json:
        chances = {
            name: dict(chance=x.values, mean=x.attrs["mean"], max=x.attrs["max"])
            for name, x in result.items()
        }
        print_json(dict(r0=result.attrs["r0"], time=result["time"].values, first_case=chances))
    else:
        _print_chances(result, subject.model._question.label)
    outputs.draw(lambda: js.plot.outbreak_probability(result, variable=parsing.names(variable) or None))


def expected_cases(
    subject: Subject,
    *,
    times: Times = None,
    variable: Variables = None,
    rtol: Rtol = 1e-6,
    outputs: Outputs,
    device: Device = None,
    as_json: Json = False,
) -> None:
    """Compute the cases that one case leads to, through the year."""
    moments = _listed(times) if times else _over_one_period(subject)
    result = js.expected_cases(subject.model, moments, subject.params, rtol=rtol, device=device)
    outputs.save(result)
    if as_json:
        each = {
            name: {key: x.values for key, x in result.sel(first_case=name).items()}
            for name in result["first_case"].values.tolist()
        }
        about = {key: result.attrs[key] for key in ("r0", "comment") if key in result.attrs}
        print_json(about | dict(time=result["time"].values, first_case=each))
    else:
        _print_cases(result, subject.model._question.label)
    outputs.draw(lambda: js.plot.expected_cases(result, variable=parsing.names(variable) or None))


def _print_cases(result: "xr.Dataset", number: str) -> None:
    unit = result.attrs["time_unit"]
    if result["total"].size <= MOST_ROWS_PRINTED:
        print_table([unit, "first case in", *result], result.to_dataframe().reset_index().values)
    else:
        header = [text for name in result for text in (f"least {name}", "most", f"on {unit}")]
        columns = [y for x in result.values() for y in (x.min("time"), x.max("time"), x.idxmax("time"))]
        print_table(
            ["first case in", *header],
            zip(result["first_case"].values, *(x.values for x in columns), strict=True),
        )
    print(result.attrs.get("comment", f"{number} = {result.attrs['r0']:.7g}"))


def _listed(times: str) -> "np.ndarray":
    axis = parsing.read_axis(times, f"--times {times}")
    parsing.require_room([axis.length], 0)
    return axis.values()


def _over_one_period(subject: Subject) -> list[float]:
    period = subject.model.period
    period = (dict(subject.model.params) | subject.params)[period] if isinstance(period, str) else period
    try:
        return [float(period) * k / _TIMES for k in range(_TIMES + 1)]
    except (TypeError, ValueError) as error:
        raise ModelError("The period must be one number. Mend `period`.") from error


def _print_chances(result: "xr.Dataset", number: str) -> None:
    import numpy as np

    from jaxseason._results.compartments import entries_of

    times, arrays = result["time"].values, list(result.values())
    labels = [entry for x in arrays for entry in entries_of(x)]
    chances = np.hstack([x.values.reshape(len(times), -1) for x in arrays])
    if len(times) <= MOST_ROWS_PRINTED:
        print_table([result.attrs["time_unit"], *labels], np.column_stack([times, chances]))
        print()
    mean, peak = (np.hstack([x.attrs[key] for x in arrays]) for key in ("mean", "max"))
    worst = [time if top else None for time, top in zip(times[chances.argmax(0)], peak, strict=True)]
    header = ["first case in", "mean chance", "largest", f"worst {result.attrs['time_unit']} listed"]
    print_table(header, zip(labels, mean, peak, worst, strict=True))
    r0 = result.attrs["r0"]
    print(f"{number} = {r0:.7g}" + (f", and 1 − 1/{number} = {1 - 1 / r0:.7g}" if r0 > 1 else ""))
