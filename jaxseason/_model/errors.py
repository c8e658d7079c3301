"""The package's one error and one warning, and the wording that they share."""

import difflib
import os
import sys
import warnings
from collections.abc import Collection, Iterable

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ModelError(ValueError):
    """A model, a file or an argument cannot be used. The message names the cause and the remedy."""


class ModelWarning(UserWarning):
    """A result stands, but rests on something that you should know."""


def warn(message: str) -> None:
    """Warn at the first line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Collection[str]) -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    folded = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from: {', '.join(known)}." if known else "There is none to choose from."
    return f"Unknown {kind} {name!r}.{hint} {choices}"


def require_known(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise ModelError(unknown_name(kind, name, known))


def require_no_clash(names: Iterable[object], reserved: Collection[str], kind: str = "parameter") -> None:
    for name in names:
        if name in reserved:
            raise ModelError(f"The {kind} {name!r} has the name of a part of the result. Rename the {kind}.")
