"""Small tables written on the fly, and the remedies that the readers' messages offer."""

import ast
import re

import pandas as pd
import pytest

import jaxseason as js


def written(folder, content, name="table.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def table(header, *columns):
    """A column is a list of cells, or one cell for every row."""
    length = max(len(column) for column in columns if not isinstance(column, str))
    cells = [[column] * length if isinstance(column, str) else column for column in columns]
    return f"{header}\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*cells, strict=True))


def days(start, count, step="D", spelling="%Y-%m-%d"):
    return list(pd.date_range(start, periods=count, freq=step).strftime(spelling))


def refusal(read, *args, **options):
    with pytest.raises(js.ModelError) as caught:
        read(*args, **options)
    return str(caught.value)


def offered(message):
    """The option, ready to pass, that a message spells out."""
    name, value = re.search(r"(where|missing)=(\{.*?\}|\[.*?\]) \(--", message).groups()
    return {name: ast.literal_eval(value)}
