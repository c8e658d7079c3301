"""Output in a narrow encoding, such as the cp1252 or cp932 that Windows gives a redirected stream."""

import codecs
import contextlib
import io
import sys
from collections.abc import Iterator

_HANDLER = "jaxseason.spell_out"
_IN_ASCII = {
    "≤": "<=",
    "≥": ">=",
    "−": "-",
    "–": "-",
    "±": "+/-",
    "×": "x",
    "→": "->",
    "…": "...",
    "°": "deg",
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """A sign as it is typed in ASCII. Any other letter is escaped, so that two names stay different."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    return _IN_ASCII.get(letter, letter.encode("ascii", "backslashreplace").decode()), error.start + 1


@contextlib.contextmanager
def printing_any_letter() -> Iterator[None]:
    codecs.register_error(_HANDLER, _spell_out)
    with contextlib.ExitStack() as stack:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(_restore, stream, stream.errors)
                stream.reconfigure(errors=_HANDLER)
        yield


def _restore(stream: io.TextIOWrapper, errors: str | None) -> None:
    with contextlib.suppress(OSError):  # this flushes the stream, whose failure has been reported already
        stream.reconfigure(errors=errors)
