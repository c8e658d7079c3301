"""The tables that the manual shows. `make pictures` puts them into its pages."""

from collections.abc import Iterable, Sequence
from pathlib import Path

FOLDER = Path(__file__).parent / "results" / "tables"


def publish(name: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as it comes, and keep the table once it is whole."""
    lines = [row(*head), "|---" * len(head) + "|"]
    print(*lines, sep="\n")
    for cells in rows:
        lines.append(row(*cells))
        print(lines[-1], flush=True)
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"{name}.md").write_text("\n".join(lines) + "\n", "utf-8")


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def figure(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def duration(seconds: float, digits: int = 3) -> str:
    return f"{figure(seconds, digits)} s" if seconds >= 1 else f"{figure(1000 * seconds, digits)} ms"
