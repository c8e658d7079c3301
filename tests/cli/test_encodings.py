"""Output in the encodings of a redirected stream on Windows.

What commands print after computing is held to them too, since `command_line.run` fails as they do.
"""

import contextlib
import io

import pytest
import typer
from command_line import Screen
from table_files import days, table, written

import jaxseason as js
from jaxseason._cli import _application, main


@pytest.fixture(params=["cp1252", "cp932"])
def printed(request):
    def printed(*args):
        stream = io.TextIOWrapper(io.BytesIO(), request.param)
        with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
            status = main(list(map(str, args)))
        assert stream.errors == "strict"
        stream.flush()
        return status, stream.buffer.getvalue().decode(request.param)

    return printed


@pytest.mark.parametrize("letter", ["≥", "é"])
def test_the_screen_of_other_tests_refuses_what_either_encoding_lacks(letter):
    with pytest.raises(UnicodeEncodeError):
        print(letter, file=Screen())


def test_the_help_of_every_command(printed):
    for name in typer.main.get_command(_application()).commands:
        status, text = printed(name, "--help")
        assert status == 0 and text.startswith(f"Usage: jaxseason {name}") and "\\u" not in text


def test_the_catalogue(printed):
    for name in js.catalogue.names():
        status, text = printed("models", name)
        assert status == 0 and all(parameter in text for parameter in js.catalogue.load(name).params)


def test_signs_are_spelt_out_and_other_letters_escaped(printed, tmp_path):
    status, text = printed("r0", "zika", "--set", "ก≤=1")
    assert status == 1 and "Unknown parameter '\\u0e01<='" in text
    status, text = printed("climate", written(tmp_path, table("date,temp", days("2021", 3), "20")))
    assert status == 0 and "°C" in text
