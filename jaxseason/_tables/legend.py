"""What the titles and notes around a table state about a column: its unit, its scale, its missing values."""

import re
from collections.abc import Iterator

from jaxseason._tables import units
from jaxseason._tables.notes import MISSING, MOST_NOTES, About, Clause, clauses_on, words_of
from jaxseason._tables.numerals import plain, readings
from jaxseason._tables.tables import Column

_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
_DEFINED_CODE = re.compile(r"[#*\s]*-?(999+|888+)(\.\d+)? *[:=]")
_SAYS_CODE = re.compile(
    r"code|denot|indicat|mark|shown|given as|means|fill|nodata|missing.value *[:=,]|= *\W?miss"
)
_CODE = re.compile(r"-[\d.,]+(e\S+)?|(99+|888+|777+)([.,]\d+)?|3276[678]|[\d.]+e\+?[123]\d")
_LISTED_NUMBERS = re.compile(rf"(?<![\w.-]){_NUMBER}(?:(?:,? or|,? and|,)? ?(?<!\d){_NUMBER})*+")
_INTRODUCES = r"\b(?:as|by|with|is|are|to|cod\w+|flags?|\w*values?)|[=:]"
_NOUN = re.compile(r" ?(?!(?:in|for|if|when|where|or|and)\b)[a-z%°]")
_NO_CODE_AFTER = re.compile(r"(?:[<>≤≥]=?|\b(?:than|least|below|above|under|over|lat\w*|lon\w*|station))\W*$")
_NO_CODE_BEFORE = re.compile(r" ?(?:%|(?:of|days?|weeks?|months?|years?|rows?|values)\b)")
_MEANS = r"[=:]|(?:means?|denotes?|indicates?|marks?|represents?|stands?|for|voor|is|if)\b"
_TRACE = r"trace|(?:for|voor|=|:|means) *(?:<|less than)"
_SCALING = r"scal(?:e|ing|ed by)|factor|multipl\w+(?: \w+)? by|divid\w+(?: \w+)? by"
_SCALE = re.compile(
    rf"(?<![a-z])({_SCALING})(?:[ :=,]{{0,4}}|(?: a factor)? (?:is|of) )({_NUMBER})(?![\d:]| ?(?:km|m|°|deg))"
)
_TIMES = r"(?<=[a-z)] )[x×*] ?{}\b(?![.,^]\d| ?km)"
_SCALE_WORDS = {
    rf"tenths|10ths|d[eé]cim[ao]s|dixièmes|zehntel|{_TIMES.format(10)}": 0.1,
    rf"hundredths|100ths|cent[eé]sim[ao]s|{_TIMES.format(100)}": 0.01,
}
_PRECISION = r"(nearest|precision|resolution|accuracy)( of)?"
_THRESHOLD = re.compile(rf"(\d|[<>≤≥%]|{_PRECISION}|\b(than|least|below|above|over|from))$")
_UNIT_WORD = re.compile(r"(?:[^\s,:=()\[\]\"]|(?<=\d),(?=\d))+")
_LETTER = re.compile(r"[cfkm]|in|cm|met(er|re)s?")


class Legend:
    """The clauses of a table's notes that bear on one column, which holds the given topic."""

    def __init__(self, column: Column, topic: str) -> None:
        self.topic = topic
        self.clauses = clauses_on(column, topic)
        self._notes = column.table.notes[:MOST_NOTES]
        self._heading = plain(f"{column.name[:200]} {column.unit[:200]}").replace(";", " ")

    def says(self, pattern: str, *, clearly: bool = False) -> bool:
        clauses = (each for each in self.clauses if not (clearly and each.about == "unclear"))
        return any(re.search(pattern, clause.text) for clause in clauses)

    def unclear_notes(self, unit: str) -> list[str]:
        """The clauses that give a scale, or a unit unlike this one, without saying of what."""
        size = units.size(self.topic, unit)
        return [
            clause.text.strip()
            for clause in self.clauses
            if clause.about == "unclear"
            if self._scales(clause)
            or any(units.size(self.topic, u) != size for u in _units_in(clause, self.topic))
        ]

    def stated_units(self) -> tuple[list[str], About]:
        """The units in the clauses that name the column, or else its topic, or else nothing."""
        for about in ("column", "topic", "all"):
            clauses = (clause for clause in self.clauses if clause.about == about)
            if found := [unit for clause in clauses for unit in _units_in(clause, self.topic)]:
                return found, about
        return [], "all"

    def scales(self) -> set[float | None]:
        """What to multiply the values by. None stands for a factor that may as well be a divisor."""
        return {
            scale for clause in self.clauses if clause.about != "unclear" for scale in self._scales(clause)
        }

    def _scales(self, clause: Clause) -> set[float | None]:
        is_in_the_unit = self.topic in units.ATTRS and any(
            map(units.is_fraction, _units_in(clause, self.topic))
        )
        return set() if is_in_the_unit else set(_scales_in(clause.text)) - {1.0}

    def offset(self) -> float:
        found = (re.search(rf"add.offset\W*?({_NUMBER})", clause.text) for clause in self.clauses)
        return next((float(match[1].replace(",", ".")) for match in found if match), 0.0)

    def missing_codes(self) -> list[str]:
        """The words and numbers that stand for no value. `3 days are missing` states none."""
        found = []
        for text in [self._heading, *(clause.text for clause in self.clauses)]:
            if MISSING.search(text) or _DEFINED_CODE.match(text):
                found += [word for word in words_of(text) if not readings(word)]
                is_said = _SAYS_CODE.search(text) or re.match(rf"\W*{_NUMBER} *[:=]", text)
                found += [
                    each for each in _defined(text, MISSING.pattern) if is_said or _CODE.fullmatch(each)
                ]
        return found

    def trace_codes(self) -> list[str]:
        """The numbers that stand for too little rain to measure, as in `-1 for <0.05 mm`."""
        traces = (text for text, _ in self.clauses if re.search(_TRACE, text))
        return [each for text in traces for each in _defined(text, _TRACE) if _CODE.fullmatch(each)]

    def footnote_marks(self) -> str:
        """The signs such as * that the notes speak of, and that may follow a value."""
        notes = " ".join(cell.lstrip("#") for cells in self._notes for cell in cells)
        return "".join(mark for mark in "*#$†‡" if mark in notes)


def _defined(text: str, meaning: str) -> Iterator[str]:
    """The numbers that a clause defines, as in `-9 means …` and `… shown as -9`, but not `2 days`.

    One that looks like a code needs no such words, if the clause does not count or compare with it.
    """
    for match in _LISTED_NUMBERS.finditer(text):
        before, after = text[: match.start()], text[match.end() :]
        is_introduced = re.search(rf"(?:{_INTRODUCES}|{meaning})[\s\"'(\[,]*$", before)
        is_explained = re.match(
            rf"[\s\"')\]]*(?:{_MEANS}|[(\[,]? ?(?:{meaning})(?! (?:day|month|year)))", after
        )
        if _CODE.fullmatch(words_of(match[0])[0]) and not (MISSING.search(text) and re.search(_TRACE, text)):
            is_defined = not (_NO_CODE_AFTER.search(before) or _NO_CODE_BEFORE.match(after))
        elif is_introduced:
            is_defined = bool(is_explained or not _NOUN.match(after))
        else:  # `gauge 9 marks …` defines nothing
            is_defined = bool(is_explained and not re.search(r"[a-z] $", before))
        yield from filter(readings, words_of(match[0]) if is_defined else [])


def _scales_in(text: str) -> Iterator[float | None]:
    for verb, number in _SCALE.findall(text):
        factor = float(number.replace(",", "."))
        # Values are stored as whole numbers, so a factor of 10 undoes that. These wordings say otherwise.
        is_reversed = verb.startswith("multiply") or (
            verb.startswith("divided") and " be divided" not in text
        )
        is_unclear = verb.startswith("divid") if factor < 1 else is_reversed
        yield None if is_unclear or factor <= 0 else min(factor, 1 / factor)
    for words, scale in _SCALE_WORDS.items():
        if re.search(rf"(?<!to )(?<![a-z])(?:{words})", text) and not MISSING.search(text):
            yield scale
    if re.search(r"\bscaled\b|scale.factor", text) and not _SCALE.search(text):
        yield None


def _units_in(clause: Clause, variable: str) -> Iterator[str]:
    """The longest runs of words that are units."""
    words, at = list(_UNIT_WORD.finditer(clause.text)), 0
    while at < len(words):
        start = words[at].start()
        runs = (clause.text[start : last.end()].rstrip(".") for last in words[at : at + 5][::-1])
        unit = next((run for run in runs if _is_written_as_a_unit(run, variable)), "")
        if unit and _is_meant(
            unit, clause.text[:start].rstrip('"'), clause.text[start + len(unit) :].lstrip('"'), clause
        ):
            yield unit
        at += max(1, len(unit.split()))


def _is_written_as_a_unit(run: str, variable: str) -> bool:
    """In prose, a rate must show that it is one: `MD` is Maryland, and `in month` no inches a month."""
    if re.search(r"[()]", run) or not units.is_unit(variable, run):
        return False
    return variable == "temperature" or units.rain_span(run) == "row" or bool(re.search("/|per|-1", run))


def _is_meant(unit: str, before: str, after: str, clause: Clause) -> bool:
    """Whether this is the unit of the values, and not that of a height or a threshold, or a mere letter."""
    is_bracketed = before.endswith(("(", "[")) and not re.search(_PRECISION + r"\W*$", before)
    if _THRESHOLD.search(before.rstrip("([:= ")) and not is_bracketed:
        return False
    if not _LETTER.fullmatch(unit):
        return not (unit.endswith("/10") and after.startswith(" day"))
    if unit == "m" and clause.about == "unclear":
        return False
    speaks_of_units, is_length = "unit" in clause.text, unit not in ("c", "f", "k")
    marks = r"[(\[:=,]" if speaks_of_units or not is_length else r"[(\[:=]"
    is_set_apart = re.search(rf"({marks}|\bin|\bunits?) *$", before) and re.match(r" *([)\],.]|$)", after)
    is_height = is_length and re.search(r"height|elevation|altitude|level|above", clause.text)
    return bool(is_set_apart and not is_height and (clause.about in ("column", "topic") or speaks_of_units))
