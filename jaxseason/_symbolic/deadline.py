"""A limit on the time that SymPy takes, in any thread and on any system."""

import contextlib
import inspect
import sys
import time
from collections.abc import Iterator
from types import FrameType


class OutOfTime(BaseException):
    """Not an `Exception`, which SymPy catches in places."""


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """SymPy is pure Python, so the clock is read whenever it calls a function."""
    end, before = time.monotonic() + seconds, sys.gettrace()

    def on_call(frame: FrameType, *_: object) -> None:
        # An exception would be ignored in a generator that is being closed, or in a library's finaliser.
        interruptible = not frame.f_code.co_flags & inspect.CO_GENERATOR
        if (
            time.monotonic() > end
            and interruptible
            and frame.f_globals.get("__name__", "").startswith("sympy")
        ):
            raise OutOfTime

    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(before)
