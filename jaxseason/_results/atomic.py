"""Writing a file whole or not at all."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from jaxseason._model.errors import ModelError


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


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `target` only if the writing ends well."""
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        os.replace(draft, target)
    except OSError as error:
        cause = error.strerror or error
        raise ModelError(
            f"Cannot write {target}: {cause}. Free some space or choose another place."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
