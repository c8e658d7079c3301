"""Where in the code of a model's author something happened, in words that fit into a message."""

import dis
import functools
import inspect
import os
import sysconfig
import traceback
from collections.abc import Callable
from types import CodeType, FrameType

from jax.extend import core

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = (_PACKAGE, sysconfig.get_path("stdlib") + os.sep, "<frozen ")


def is_own(filename: str) -> bool:
    installed = {"site-packages", "dist-packages"} & set(filename.split(os.sep))
    return not (installed or filename.startswith(_LIBRARIES)) or filename.startswith(_PACKAGE + "catalogue")


def frames_of(error: BaseException) -> list[tuple[FrameType, int]]:
    """With their lines, from the outermost."""
    return list(traceback.walk_tb(error.__traceback__))


def raised_at(error: BaseException) -> str:
    own = [(frame.f_code, line) for frame, line in frames_of(error) if is_own(frame.f_code.co_filename)]
    return _at(own[-1][0].co_filename, own[-1][1]) if own else ""


def traced_at(equation: core.JaxprEqn) -> str:
    if (stack := equation.source_info.traceback) is None:
        return ""
    return next((_at(x.file_name, x.line_num) for x in stack.frames if is_own(x.file_name)), "")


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
