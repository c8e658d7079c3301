"""What commands print: messages, tables, JSON and progress."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

MOST_ROWS_PRINTED = 50
_CONTROL_CHARACTERS = dict.fromkeys([*range(32), *range(127, 160)], " ")


def report(message: str) -> None:
    """One line on stderr."""
    print(" ".join(message.translate(_CONTROL_CHARACTERS).split()), file=sys.stderr)


def cell(value: Any) -> str:
    """A value as a table shows it."""
    value = _plain(value)
    if isinstance(value, list):
        return f"[{', '.join(map(cell, value))}]"
    text = "" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)
    return text.translate(_CONTROL_CHARACTERS)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns on stdout. Only a terminal folds long cells."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for title in header:
        table.add_column(Text(cell(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_frame(frame: Any) -> None:
    """A DataFrame as a table, with its index if that has a name."""
    frame = frame.reset_index() if any(frame.index.names) else frame
    print_table(list(frame.columns), frame.itertuples(index=False))


def print_json(record: Any) -> None:
    """Strict JSON on stdout: arrays become lists, and NaN and infinities become null."""
    print(json.dumps(_strict(record), indent=2, allow_nan=False, default=str))


def _plain(value: Any) -> Any:
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":
        value = value.astype("datetime64[s]").astype(str)
    return value.tolist() if hasattr(value, "tolist") else value


def _strict(value: Any) -> Any:
    value = _plain(value)
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None] | None]:
    """A verb's `progress`: a bar with the time left where stderr is a terminal, and None elsewhere."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    options: dict[str, Any] = dict(transient=True, redirect_stdout=False, refresh_per_second=4)
    with progress.Progress(*columns, console=Console(stderr=True), **options) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
