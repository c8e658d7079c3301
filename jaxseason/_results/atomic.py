"""Writing a file whole or not at all."""

import contextlib
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from jaxseason._model.errors import ModelError

_PAUSES = [0.01 * 2**attempt for attempt in range(8)]  # seconds, 2.5 in all


def check_writable(path: str | os.PathLike[str], suffixes: Collection[str]) -> Path:
    """Refuse, before any work is done, a path that has the wrong ending or cannot be written."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise ModelError(f"Cannot write {target}: the name must end in one of {', '.join(suffixes)}.")
    try:
        if target.is_dir():
            raise ModelError(f"Cannot write {target}: it is a folder. Name a file.")
        if not target.parent.is_dir():
            raise ModelError(f"Cannot write {target}: there is no folder {target.parent}. Create it first.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ModelError(f"Cannot write {target}: {error.strerror}. Choose another place.") from error
    return target


def patiently(change: Callable[..., object], *args: object) -> None:
    """Rename or remove a file. Windows refuses that while a virus scanner or any other reader has it open."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            change(*args)
            return
        time.sleep(pause)
    change(*args)


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `target` only if the writing ends well."""
    draft, is_kept = target.with_name(f".{uuid.uuid4().hex}{target.suffix}"), False
    try:
        yield draft
        try:
            patiently(draft.replace, target)
        except PermissionError as error:
            is_kept = True
            raise ModelError(
                f"Cannot replace {target}: it is open in another program, or protected. The new file is "
                f"{draft}. Close the old one, and give the new one its name."
            ) from error
    except OSError as error:
        cause = error.strerror or error
        raise ModelError(
            f"Cannot write {target}: {cause}. Free some space or choose another place."
        ) from error
    finally:
        if not is_kept:
            draft.unlink(missing_ok=True)
