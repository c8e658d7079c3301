"""The releases, and the files that each of them wrote."""

from pathlib import Path

RELEASED = Path(__file__).parent / "released"
RELEASES = ("6a0265d", "c6faed7")


def written(name):
    """The file or store of this name, from each release that has it. The newest has them all."""
    *older, newest = (RELEASED / release / name for release in RELEASES)
    return [*filter(Path.exists, older), newest]


def label(value):
    """A test's id."""
    return f"{value.parent.name}/{value.name}" if isinstance(value, Path) else None
