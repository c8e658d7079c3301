"""Write `released/` with the release, commit 6a0265d. No later code may write it: that would prove nothing.

mkdir ../release && git archive 6a0265d | tar -x -C ../release
PYTHONPATH=../release .venv/bin/python tests/promises/write_released.py
"""

import json
import shutil
import sys
from pathlib import Path

from public_interface import describe
from released_results import CALLS, RELEASED, sweep_into

import jaxseason as js


def write_stores():
    finished, half = RELEASED / "finished.zarr", RELEASED / "half_finished.zarr"
    sweep_into(finished).close()
    (finished / "status" / ".lock").unlink(missing_ok=True)
    # The files are a store's only record of progress, so this is what a kill after the first chunk leaves.
    shutil.copytree(finished, half)
    for second_chunk in half.glob("*/c/1"):
        shutil.rmtree(second_chunk)


def main():
    if Path(js.__file__).resolve().parents[1] == RELEASED.resolve().parents[2]:
        sys.exit(f"This is the working tree's jaxseason.\n\n{__doc__}")
    shutil.rmtree(RELEASED, ignore_errors=True)
    RELEASED.mkdir()
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in describe().items())
    (RELEASED / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_stores()
    for name, call in CALLS.items():
        result = call()
        for suffix in (".nc", ".csv"):
            js.save(result, RELEASED / f"{name}{suffix}")


if __name__ == "__main__":
    main()
