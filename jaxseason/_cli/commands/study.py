"""The command study."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxseason as js
from jaxseason._cli import parsing
from jaxseason._cli.groups import add_commands
from jaxseason._cli.options import Draws, Json, Outputs
from jaxseason._cli.placement import Hardware
from jaxseason._cli.subject import Subject
from jaxseason._cli.summary import number_in
from jaxseason._cli.terminal import print_json, print_table, progress_bar

_SUMMARY = ("output", "flagged", "mean", "std", "median", "low", "high")
_PROBABILITY = ("probability", "probability_low", "probability_high")


def register(app: typer.Typer) -> None:
    add_commands(app, study)


@dataclasses.dataclass
class Ranges:
    """--range and --ranges. With neither, a study takes every range that the model knows."""

    range_texts: Annotated[
        list[str] | None,
        typer.Option(
            "--range",
            metavar="NAME=LOW:HIGH",
            help="A range; add :log for a log-uniform one. NAMES alone take the model's own. Repeatable.",
        ),
    ] = None
    range_file: Annotated[
        Path | None,
        typer.Option(
            "--ranges", metavar="FILE", help="A table with the columns parameter, low, high, scale."
        ),
    ] = None

    def read(self) -> dict[str, Any] | None:
        from jaxseason._sensitivity.ranges import read_ranges

        texts = self.range_texts or []
        typed = parsing.assignments("--range", [text for text in texts if "=" in text], "NAME=LOW:HIGH")
        found = read_ranges(self.range_file) if self.range_file else {}
        found |= dict.fromkeys(parsing.names(text for text in texts if "=" not in text))
        return found | {name: _range(name, text) for name, text in typed.items()} or None


def _range(name: str, text: str) -> Any:
    from jaxseason._sensitivity.ranges import log_uniform

    ends = parsing.interval(text.lower().removesuffix(":log"), f"--range {name}={text}")
    return log_uniform(name, *ends) if text.lower().endswith(":log") else ends


@dataclasses.dataclass
class Method:
    """The keywords of `js.study`."""

    design: Annotated[
        str, typer.Option("--design", metavar="KIND", help="lhs for PRCC; sobol adds Sobol indices.")
    ] = "lhs"
    samples: Annotated[int, typer.Option("--samples", metavar="N", help="How many samples.")] = 1024
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="The same seed, the same samples.")] = 0
    gradients: Annotated[bool, typer.Option("--gradients", help="Add the derivative-based measures.")] = False
    outcome: Annotated[
        str | None,
        typer.Option(
            "--outcome", metavar="NAME", help="Study a simulated outcome, like cumulative_E or peak_I."
        ),
    ] = None
    horizon: Annotated[
        float | None, typer.Option("--horizon", metavar="TIME", help="How long to simulate for it.")
    ] = None
    rtol: Annotated[float | None, typer.Option("--rtol", metavar="X", help="The relative tolerance.")] = None


def study(
    subject: Subject,
    ranges: Ranges,
    method: Method,
    outputs: Outputs,
    hardware: Hardware,
    draws: Draws = None,
    store: Annotated[
        Path | None,
        typer.Option("--store", metavar="FOLDER", help="Keep the samples' R0 in this Zarr store, to resume."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Rank the parameters over their whole ranges, by PRCC and Sobol indices."""
    outputs.protect(*filter(None, [ranges.range_file, draws]))
    given, options = ranges.read(), dataclasses.asdict(method) | hardware.options
    if draws:
        from jaxseason._sweep.scenarios import read_draws

        options["samples"] = read_draws(draws)
    with progress_bar("Sampling") as progress:
        result = js.study(subject.model, given, subject.params, progress=progress, store=store, **options)
    outputs.save(result)
    _print_record(result) if as_json else _print_study(result)
    outputs.draw(lambda: js.plot.study(result))


def _measures(result: Any) -> Any:
    table = result.drop_dims("sample").to_dataframe()
    return table.sort_values("total" if "total" in table else "prcc", key=abs, ascending=False)


def _print_record(result: Any) -> None:
    summary = {key: result.attrs[key] for key in (*_SUMMARY, *_PROBABILITY) if key in result.attrs}
    print_json(dict(samples=result.sizes["sample"]) | summary | _measures(result).to_dict())


def _print_study(result: Any) -> None:
    table, about = _measures(result), result.attrs
    names = list(table.columns[::3])
    rows = ([name, *(_with_interval(row, key) for key in names)] for name, row in table.iterrows())
    print_table(["parameter", *(f"{name} (95 %)" for name in names)], rows)
    print(f"{result.sizes['sample']:,} samples; {about['flagged']:,} flagged")
    print(
        f"{about['output']}: mean {about['mean']:.4g}, median {about['median']:.4g}, "
        f"95 % between {about['low']:.4g} and {about['high']:.4g}"
    )
    if "probability" in about:
        print(f"P({number_in(result)} > 1) = {_with_interval(about, 'probability').strip()}")


def _with_interval(row: Any, name: str) -> str:
    form = ".3g" if name == "dgsm" else "z.3f"
    return f"{row[name]: {form}} ({row[f'{name}_low']:{form}} to {row[f'{name}_high']:{form}})"
