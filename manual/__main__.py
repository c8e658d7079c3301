"""Run the manual's examples, and renew the outputs and pictures of its pages.

Pictures that no example draws are taken from experiments/results/, where `make experiments` has left them.
Tables of speed are taken from benchmarks/results/.
An example that reads a real climate finds it in the folder that JAXSEASON_DATA names by its full path.
"""

import argparse
import contextlib
import os
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from manual import benchmark_tables, equations
from manual.examples import DOCS, PAGES, ROOT, pictures, run

_SHRINK, _WIDEST = 0.7, 1100
_COLOURS = 64


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file in Path(data).iterdir() if (data := os.environ.get("JAXSEASON_DATA")) else ():
            Path(file.name).symlink_to(file)
        outputs = list(run(page, with_pictures=True))
        plt.close("all")
        for name in pictures(page):
            drawn = [path for path in (Path(name), ROOT / "experiments" / "results" / name) if path.exists()]
            if drawn:
                _store(drawn[0], DOCS / "pictures" / name)
    text = page.read_text("utf-8")
    for example, printed in reversed(outputs):
        if example.shown is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: example.span[0]] + lines + text[example.span[1] :]
    page.write_text(benchmark_tables.renewed(equations.renewed(text)), "utf-8")


def _store(source: Path, target: Path) -> None:
    """Smaller and in few colours, since the repository keeps every version."""
    with Image.open(source) as image:
        shrink = min(_SHRINK, _WIDEST / image.width)
        size = round(shrink * image.width), round(shrink * image.height)
        small = image.convert("RGB").resize(size, Image.Resampling.BOX)
    small.quantize(_COLOURS, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(target, optimize=True)


def main() -> None:
    pages = {page.stem: page for page in PAGES}
    parser = argparse.ArgumentParser("python -m manual", description=__doc__)
    parser.add_argument("pages", nargs="*", help="such as tutorial or README; by default, all")
    names = parser.parse_args().pages or list(pages)
    for name in set(names) - set(pages):
        parser.error(f"there is no page {name!r}. Choose from: {', '.join(pages)}")
    plt.switch_backend("agg")
    sys.path.insert(0, str(DOCS))
    for name in names:
        print(name, flush=True)
        renew(pages[name])


if __name__ == "__main__":
    main()
