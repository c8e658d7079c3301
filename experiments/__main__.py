"""Redo the studies of the catalogue's papers. Pictures and tables go to one folder."""

import argparse
import importlib
import pkgutil
import sys
import time
from pathlib import Path

import matplotlib

import jaxseason as js

FOLDER = Path(__file__).parent


def script_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(FOLDER)]) if not module.name.startswith("_")]


def run(name: str, output: Path, small: bool, data: Path | None) -> bool:
    """Whether the script ran to its end. One that cannot does not stop the others."""
    print(f"== {name}", flush=True)
    start = time.perf_counter()
    try:
        importlib.import_module(f"experiments.{name}").main(output, small=small, data=data)
    except js.ModelError as error:
        print(f"Error in {name}: {error}", file=sys.stderr)
        return False
    print(f"({time.perf_counter() - start:.0f} s)", flush=True)
    return True


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("scripts", nargs="*", help=f"some of {', '.join(script_names())}; by default, all")
    parser.add_argument("--output", type=Path, default=FOLDER / "results", metavar="DIR")
    parser.add_argument("--small", action="store_true", help="coarse grids and short runs, as a check")
    parser.add_argument("--data", metavar="FOLDER", help="outside data; scripts that lack theirs are skipped")
    return parser


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    given = parser.parse_args(arguments)
    data = Path(given.data).expanduser() if given.data else None
    for name in set(given.scripts) - set(script_names()):
        parser.error(f"there is no script {name!r}. Choose from: {', '.join(script_names())}")
    if data and not data.is_dir():
        parser.error(f"--data {data} is not a folder")
    try:
        given.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {given.output}: {error.strerror}")
    ended = [run(name, given.output, given.small, data) for name in given.scripts or script_names()]
    print(f"The results are in {given.output}")
    return 0 if all(ended) else 1


if __name__ == "__main__":
    matplotlib.use("agg")
    sys.exit(main())
