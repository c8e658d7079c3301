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


def run(line, *more):
    """`run("r0 zika --json")`. Further arguments, such as paths, are passed whole."""
    out, err = io.StringIO(), io.StringIO()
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
