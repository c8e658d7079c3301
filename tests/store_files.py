"""Looking at a store's files, and spoiling them."""

import collections
import errno
import os
from pathlib import Path

from jaxseason._results import atomic


def files(folder):
    """Everything in a folder, with when it was last changed."""
    return {
        path: (path.stat().st_mtime_ns, path.read_bytes()) if path.is_file() else None
        for path in folder.rglob("*")
    }


def lose(file):
    file.unlink()


def empty(file):
    os.truncate(file, 0)


def truncate(file):
    os.truncate(file, file.stat().st_size - 3)


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 0x80
    file.write_bytes(data)


SPOILERS = [lose, empty, truncate, flip_a_bit]


def held_at_first(monkeypatch, times):
    """Refuse the first renames of each file, as Windows does while another program reads it."""
    attempts = collections.Counter()

    def refusing(rename):
        def refused(source, target):
            is_zarrs = os.path.isfile(source) and str(source).endswith(".partial")
            key = "r0/c/" in Path(target).as_posix() if is_zarrs else source  # its drafts get new names
            attempts[key] += 1
            if attempts[key] <= times:
                raise PermissionError(errno.EACCES, "The process cannot access the file")
            return rename(source, target)

        return refused

    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr(atomic, "_PAUSES", [0] * len(atomic._PAUSES))
