"""Users' names in labels: typeset where they are symbols, and plain text otherwise."""

import re

from jaxseason._model.greek import GREEK

_SYMBOL = re.compile(rf"({GREEK}|[A-Za-z])(?:([0-9]{{1,2}})|_([A-Za-z0-9]{{1,4}}))?(\[.+\])?")


def literal(text: object) -> str:
    """A user's text, which matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def symbol(name: object) -> str:
    """A letter with a short subscript, such as `alpha_n` or `I2`, as mathematics. A word stays as it is."""
    if not (match := _SYMBOL.fullmatch(str(name))):
        return literal(name)
    letter, digits, subscript, entry = match.groups("")
    entry = literal(entry)
    letter = letter if len(letter) == 1 else r"\varepsilon" if letter == "eps" else f"\\{letter}"
    below = digits or (subscript if len(subscript) <= 2 else rf"\mathrm{{{subscript}}}")
    return f"${letter}_{{{below}}}${entry}" if below else f"${letter}${entry}"
