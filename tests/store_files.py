"""Looking at a store's files, and spoiling them."""

import os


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
