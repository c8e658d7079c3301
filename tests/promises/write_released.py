"""Write the newest release's folder with its own code. No later code may write it: that would prove nothing.

mkdir ../release && git archive COMMIT | tar -x -C ../release
PYTHONPATH=../release .venv/bin/python tests/promises/write_released.py
"""

import json
import shutil
import sys
from pathlib import Path

from public_interface import describe
from released_results import CALLS
from released_stores import STORES
from releases import RELEASED, RELEASES

import jaxseason as js


def write_store(sweep_into, store):
    sweep_into(store).close()
    (store / "status" / ".lock").unlink(missing_ok=True)
    if store.name.startswith("half_finished"):
        # A store's files are its only record of progress, so a kill after the first chunk leaves this.
        for second_chunk in list(store.glob("**/c/1")):
            shutil.rmtree(second_chunk)


def main():
    folder = RELEASED / RELEASES[-1]
    if Path(js.__file__).resolve().parents[1] == RELEASED.resolve().parents[2]:
        sys.exit(f"This is the working tree's jaxseason.\n\n{__doc__}")
    if folder.exists():
        sys.exit(f"{folder} is written already. Add the new release to RELEASES.")
    folder.mkdir()
    lines = (f"{json.dumps(name)}: {json.dumps(facts)}" for name, facts in describe().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, sweep_into in STORES.items():
        write_store(sweep_into, folder / f"{name}.zarr")
    for name, call in CALLS.items():
        result = call()
        for suffix in (".nc", ".csv"):
            js.save(result, folder / f"{name}{suffix}")


if __name__ == "__main__":
    main()
