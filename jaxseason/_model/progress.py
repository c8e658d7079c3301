"""The `progress` argument of the verbs: a function, or True for a bar."""

import sys
import time
from collections.abc import Callable

from jaxseason._model.errors import ModelError

Reporter = Callable[[int, int], None]  # of the work done and the work in all
Progress = Reporter | bool

_WIDTH = 30
_PAUSE = 0.2  # seconds between drawings


def reporter(progress: Progress | None) -> Reporter | None:
    if progress is True:
        return _Bar()
    if progress and not callable(progress):
        raise ModelError(f"progress must be True or a function, progress(done, total), not {progress!r}.")
    return progress or None


class _Bar:
    """One line that a carriage return redraws. Terminals and notebooks both show that, with no widget."""

    def __init__(self) -> None:
        self.first: tuple[float, int] | None = None  # the pace leaves out compiling, and what a store held
        self.drawn, self.is_finished = -float("inf"), False

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self.is_finished or (done < total and now - self.drawn < _PAUSE):
            return
        self.first = self.first or (now, done)
        self.drawn, self.is_finished = now, done >= total
        share = 1.0 if self.is_finished else done / total
        since, before = self.first
        seconds = round((now - since) * (total - done) / (done - before)) if before < done < total else None
        left = "" if seconds is None else f"{seconds // 60}:{seconds % 60:02} left"
        bar = "#" * int(_WIDTH * share)
        end = "\n" if self.is_finished else ""
        print(f"\r[{bar:.<{_WIDTH}}] {int(100 * share):3}% {left:<12}", end=end, file=sys.stderr, flush=True)
