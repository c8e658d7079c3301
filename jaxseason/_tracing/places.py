"""Where in the code of a model's author something happened, in words that fit into a message."""

import dis
import functools
import inspect
import linecache
import os
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from types import CodeType, FrameType
from typing import NamedTuple

from jax.extend import core

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = (_PACKAGE, sysconfig.get_path("stdlib") + os.sep, "<frozen ")
_MOST_LISTED = 3


class Place(NamedTuple):
    file: str
    line: int
    entry: str = ""  # the file of the library's function that this line called

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.line).strip()

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" + f" (`{self.text}`)" * bool(self.text)


@functools.lru_cache(maxsize=1024)
def is_own(filename: str) -> bool:
    installed = {"site-packages", "dist-packages"} & set(filename.split(os.sep))
    return not (installed or filename.startswith(_LIBRARIES)) or filename.startswith(_PACKAGE + "catalogue")


def is_own_frame(frame: FrameType) -> bool:
    """Generated code, such as a dataclass's methods, has no file. Its module tells whose it is."""
    file = frame.f_code.co_filename
    if file == "<string>":
        file = frame.f_globals.get("__file__") or file
    return is_own(file)


def frames_of(error: BaseException) -> list[tuple[FrameType, int]]:
    """With their lines, from the outermost."""
    return list(traceback.walk_tb(error.__traceback__))


def raised_at(error: BaseException) -> str:
    own = [(frame.f_code, line) for frame, line in frames_of(error) if is_own_frame(frame)]
    return _at(own[-1][0].co_filename, own[-1][1]) if own else ""


def place_of(equation: core.JaxprEqn) -> Place | None:
    if (stack := equation.source_info.traceback) is None:
        return None
    entry = ""
    for frame in stack.frames:
        if is_own(frame.file_name):
            return Place(frame.file_name, frame.line_num, os.path.basename(entry))
        entry = frame.file_name
    return None


def traced_at(equation: core.JaxprEqn) -> str:
    return _at(place.file, place.line) if (place := place_of(equation)) else ""


def listed(places: Iterable[Place | None]) -> str:
    """The first few."""
    return " and ".join(list(dict.fromkeys(map(str, filter(None, places))))[:_MOST_LISTED])


def defined_at(function: Callable[..., object]) -> str:
    code = _own_code(function)
    return _at(code.co_filename, code.co_firstlineno) if code else ""


def returns_at(function: Callable[..., object]) -> str:
    """The function's last `return`."""
    if (code := _own_code(function)) is None:
        return ""
    returns = [step.positions for step in dis.get_instructions(code) if step.opname.startswith("RETURN_")]
    return _at(code.co_filename, max([code.co_firstlineno, *(x.lineno for x in returns if x and x.lineno)]))


def _own_code(function: Callable[..., object]) -> CodeType | None:
    inner = inspect.unwrap(function.func if isinstance(function, functools.partial) else function)
    code = getattr(inner, "__code__", None) or getattr(type(inner).__call__, "__code__", None)
    return code if code and is_own(code.co_filename) else None


def _at(filename: str, line: int) -> str:
    return f" at {filename}:{line}"
