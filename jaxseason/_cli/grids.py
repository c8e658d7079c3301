"""The points of a sweep or a map, from --vary and --draws."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxseason._cli import parsing
from jaxseason._cli.placement import StoredOutputs
from jaxseason._cli.subject import BareSubject
from jaxseason._model.errors import ModelError, require_known

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def typed_grid(
    vary: list[str] | None, draws: Path | None, outputs: StoredOutputs, subject: BareSubject
) -> "dict[str, ArrayLike]":
    axes = parsing.grid(vary, bytes_per_point=0) if outputs.store else parsing.grid(vary)
    if draws is None:
        return {**axes}
    from jaxseason._sweep.draws import spread_draws
    from jaxseason._sweep.scenarios import read_draws

    outputs.protect(draws)
    return cast("dict[str, ArrayLike]", spread_draws(subject.model, {**axes, "draw": read_draws(draws)}))


def require_sweepable(points: Iterable[str], subject: BareSubject) -> None:
    from jaxseason._tracing.entries import exposing

    if isinstance(points, dict):
        require_known("parameter", points, exposing(subject.model, points, subject.values).params)
    for name in set(points) & set(subject.params):
        option = "--set" if name in subject.values else "--climate"
        raise ModelError(f"{name} is swept, and also fixed by {option}. Leave out one of the two.")
