"""The examples of a page: each block of Python, and the output that is shown after it."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]

_EXAMPLE = re.compile(
    r"^(?:<!-- (not run|run for its picture) -->\n)?```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?",
    re.M | re.S,
)


class Example(NamedTuple):
    code: str
    shown: str | None
    span: tuple[int, int]  # of what is shown, in the page


def examples(page: Path, with_pictures: bool = False) -> list[Example]:
    marks = (None, "run for its picture") if with_pictures else (None,)
    found = _EXAMPLE.finditer(page.read_text("utf-8"))
    return [Example(match[2], match[3], match.span(3)) for match in found if match[1] in marks]


def run(page: Path, with_pictures: bool = False) -> Iterator[tuple[Example, str]]:
    """Each example, and what it prints. They share their names, and import `fever` from the path."""
    namespace = {"__name__": "__main__"}
    try:
        for example in examples(page, with_pictures):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example.code, page.name, "exec"), namespace)
            yield example, printed.getvalue()
    finally:  # a page may turn float64 on, and the next expects JAX's default
        jax.config.update("jax_enable_x64", False)


def pictures(page: Path) -> list[str]:
    return re.findall(r"pictures/([\w-]+\.png)", page.read_text("utf-8"))
