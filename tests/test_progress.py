import itertools

import pytest

import jaxseason as js
from jaxseason._model import progress


def test_the_bar_redraws_one_line_with_the_time_left_and_ends_it_once(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "monotonic", itertools.count(step=40).__next__)
    bar = progress.reporter(True)
    for done in (1, 2, 4, 4):
        bar(done, 4)
    out, err = capsys.readouterr()
    assert [line.split()[1:] for line in err.split("\r")[1:]] == [["25%"], ["50%", "1:20", "left"], ["100%"]]
    assert not out and err.count("\n") == 1 and err.endswith("\n")


def test_a_function_is_kept_false_is_nothing_and_text_is_refused():
    assert progress.reporter(print) is print and progress.reporter(False) is None
    with pytest.raises(js.ModelError, match="True or a function"):
        progress.reporter("yes")
