"""Running a command in this process, so that it shares compiled kernels with other tests."""

import contextlib
import io
import os
import shlex
from typing import NamedTuple
from unittest import mock

from jaxseason._cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


class Screen(io.TextIOWrapper):
    """Keeps what is written, and fails wherever a redirected stream on Windows would."""

    def __init__(self):
        super().__init__(io.BytesIO(), "utf-8", newline="", write_through=True)

    def write(self, text):
        for encoding in ("cp1252", "cp932"):
            text.encode(encoding, self.errors)
        return super().write(text)

    def getvalue(self):
        return self.buffer.getvalue().decode()


def run(line, *more):
    """`run("r0 zika --json")`. Further arguments, such as paths, are passed whole."""
    out, err = Screen(), Screen()
    with (
        mock.patch.dict(os.environ, JAXSEASON_CACHE="off"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = main([*shlex.split(line), *map(str, more)])
    return Outcome(status, out.getvalue(), err.getvalue())


def refusal(line, *more):
    """The one line with which a command fails."""
    status, out, err = run(line, *more)
    assert status in (1, 2) and out == "", (status, out, err)
    assert err.startswith("Error: ") and err.count("\n") == 1, err
    return err
