"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING_WORDS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "nd", "-", "--", "---", "."]
)

_DASHES = str.maketrans(dict.fromkeys("−–—‐", "-") | {"’": "'"})


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+(?!.*e))"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def plain(text: str) -> str:
    """Lower case, with ordinary digits, letters, spaces and minus signs."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_DASHES)
    return text.strip().lower()


def is_missing(text: str) -> bool:
    return plain(text) in MISSING_WORDS


def readings(text: str) -> dict[str, float]:
    """Decimal mark → the finite value that the text has with that mark. `1,234` has two, a word none."""
    text = plain(text)
    marks = (mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))
    values = {mark: float(text.translate(_TO_PYTHON[mark])) for mark in marks}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that these cells prove, if they prove just one."""
    proven = {mark for found in map(readings, set(texts)) if len(found) == 1 for mark in found}
    return proven.pop() if len(proven) == 1 else None
