"""The titles and notes around a table, as clauses that each speak of one thing."""

import html
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from jaxseason._tables import names
from jaxseason._tables.numerals import plain
from jaxseason._tables.tables import Column, Table

# What a clause speaks of: the column by name, what it holds, every column, something else, or who knows.
About = Literal["column", "topic", "all", "other", "unclear"]

_TOPICS = {
    "temperature": r"temp[eé]rat|\btemp\b|\bsuhu",
    "rainfall": r"\brain|pr[eé]cip|lluvia|chuva|pluie|niederschlag|neerslag|hujan",
    "cases": r"\bcas[eo]s?\b|\bcounts?\b",
    "": r"elevation|altitude|height|latitude|longitude|snow|wind|humid|pressure|radiation|evapo|yy"
    r"|population|cloud|sunshine|\bsoil|water level|visibility",
}
_FLAGS = re.compile(r"quality (code|flag)|\bflags?\b")
_GENERAL = re.compile(
    r"\W*((all|the|raw|stored|daily|monthly|weekly|mean|average|notes?)\W+)*"
    r"(values?|data\b|numbers?|figures|totals?|amounts?|measure|readings|given|units?"
    r"|scal|factor|add.offset|multipl|divid|in\b|tenths|hundredths|\d|(mm|cm|inches|°?[cfk])\b)"
)

MOST_NOTES = 1000

MISSING = re.compile(
    r"missing|no.?data|fill.?value|not (available|measured|observed|reported)|unavailable|\bn/?a\b|undef"
    r"|sin datos?|faltante|sem dados?|ausente|manquant"
    r"|fehl(wert|end|kennung)|no (obs|meas|rec)|tidak (ada|terukur)"
)
_WEATHER = r"temp\w*|rain\w*|precip\w*"
_BOUNDARY = re.compile(r"[;|]|\. |(?:,| and )(?= ?[^\W\d][^,]*[ :=(])|(?<=[^\d\s]),(?= ?-?\d[\d.]* *[=:a-z])")


class Clause(NamedTuple):
    text: str
    about: About


def clauses_on(column: Column, topic: str) -> list[Clause]:
    """The clauses that may bear on a column, which holds temperature, rainfall or cases."""
    found = (clause for line in _lines(column.table) for clause in _clauses(line, column, topic))
    return [clause for clause in found if clause.about != "other"]


def _lines(table: Table) -> Iterator[str]:
    joint = "," if table.separator == "," else " "
    for cells in table.notes[:MOST_NOTES]:
        yield plain(html.unescape(joint.join(filter(None, cells))[:1000]))


def _clauses(line: str, column: Column, topic: str) -> Iterator[Clause]:
    """A clause without a subject of its own goes on about that of the one before it."""
    about: About = "all"
    # What follows "rain and temperature" holds for both.
    for text in _BOUNDARY.split(re.sub(rf"\b({_WEATHER}) and (?={_WEATHER})", r"\1 & ", line)):
        named = _subject(text, column, topic)
        if MISSING.search(text) and not named and not _FLAGS.search(line):
            yield Clause(text, about if about == "column" or _is_entry(line) else "all")
        else:
            about = named or _continued(about, text, line)
            yield Clause(text, about)


def _continued(about: About, text: str, line: str) -> About:
    if about == "other":  # as in `Latitude: 5; units: inches`
        return "unclear" if re.match(r"\W*(all|units?|values|data)\b", text) else "other"
    return about if _GENERAL.match(text) or (about == "column" and _is_entry(line)) else "unclear"


def _is_entry(line: str) -> bool:
    """Whether a line defines one name, as `WS: wind speed, missing = 99` does."""
    return bool(re.match(r"[\W\d]*\w+ *[:=]", line)) and not re.match(r"\W*(units?|notes?)\b", line)


def _subject(text: str, column: Column, topic: str) -> About | None:
    start = re.sub(r"^[#*\s-]*(\d+ ?- ?\d+ )?", "", text)
    leading = [each for each in column.table.columns[:200] if _begins_with_name(start, each)]
    if leading and " & " not in text:
        return "column" if max(leading, key=lambda each: len(each.name)).name == column.name else "other"
    if _FLAGS.search(text) and not re.search(r"missing.*flag|flag\w* (as|by|with)", text):
        return "other"
    if column.name and re.search(rf"(?<!\w){re.escape(plain(column.name))}(?!\w)", text):
        return "column"
    if re.search(_TOPICS[topic], text):
        return "topic"
    others = (plain(each.name) for each in column.table.columns[:200] if each.name and not _is_label(each))
    is_other = re.search("|".join(_TOPICS.values()), text) or set(others) & set(words_of(text))
    return "other" if is_other else None


def _is_label(column: Column) -> bool:
    return bool(re.fullmatch(f"{names.DATING}|{names.PLACE}|name|units?", column.key))


def _begins_with_name(text: str, column: Column) -> bool:
    name = plain(column.name)
    if not (name and text.startswith(name)) or re.fullmatch(f"{names.PLACE}|data", column.key):
        return False
    return bool(re.match(r" *[:=]" if _is_label(column) else r"(?!\w)", text[len(name) :]))


def words_of(text: str) -> list[str]:
    """`-99,9` may be one number or two, and is taken for one. `8888,9999` is two."""
    words = re.split(r"[\s:=()\[\]'\"]+|,(?!\d\d?\b)", text)
    return [word.rstrip(".") for word in words if word.rstrip(".")]
