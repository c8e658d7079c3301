"""Where in its author's files a piece of a model's code was written."""

import linecache
import os
from collections.abc import Iterable
from typing import NamedTuple

import equinox
import jax
from jax.extend import core

_OWN = os.path.dirname(os.path.dirname(__file__))
LIBRARIES = tuple(
    folder + os.sep for folder in (_OWN, os.path.dirname(jax.__file__), os.path.dirname(equinox.__file__))
)
_CATALOGUE = os.path.join(_OWN, "catalogue")
_MOST_NAMED = 3


class Place(NamedTuple):
    file: str
    line: int
    entry: str  # the file of the library's function that this line called

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.line).strip()

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" + f" (`{self.text}`)" * bool(self.text)


def place_of(equation: core.JaxprEqn) -> Place | None:
    traceback, entry = equation.source_info.traceback, ""
    for frame in traceback.frames if traceback else ():
        if frame.file_name.startswith(_CATALOGUE) or not frame.file_name.startswith(LIBRARIES):
            return Place(frame.file_name, frame.line_num, os.path.basename(entry))
        entry = frame.file_name
    return None


def places_of(equations: Iterable[core.JaxprEqn]) -> str:
    """The first few, for a message."""
    places = dict.fromkeys(str(place) for place in map(place_of, equations) if place)
    return " and ".join(list(places)[:_MOST_NAMED])
