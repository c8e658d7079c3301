"""Formulas as plain text and as LaTeX, with decimals as their author wrote them."""

import re
import unicodedata
from collections.abc import Iterator

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from jaxseason._model.greek import GREEK

_WIDEST_LINE = 85  # letters of plain text
_PLAIN_DENOMINATORS, _LONGEST_FRACTION = (1, 2, 4), 1000
_ESCAPES = {x: f"\\{x}" for x in "#$%&{}"} | {"_": " ", "\\": "/", "^": r"\^{}", "~": r"\~{}"}
_ESCAPES |= {x: f"${x}$" for x in "<>|"}


def _decimal(number: sympy.Basic) -> str | None:
    """None for a whole number, and for a fraction that is plainer as it is, such as 1/2 or 12/365."""
    if number.is_Rational:
        endless = 10**30 % number.q and max(abs(number.p), number.q) < _LONGEST_FRACTION
        if endless or number.q in _PLAIN_DENOMINATORS:
            return None
    return f"{float(number):.10g}" if number.is_Rational or number.is_Float else None


class _Decimals:
    _between: str  # a number and its factor

    def _number(self, text: str) -> str:
        return text

    def _print_Rational(self, number: sympy.Rational) -> str:
        text = _decimal(number)
        return super()._print_Rational(number) if text is None else self._number(text)  # type: ignore[misc]

    _print_Float = _print_Rational

    def _print_Mul(self, product: sympy.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if (text := _decimal(coefficient)) is None:
            return super()._print_Mul(product)  # type: ignore[misc]
        return self._number(text) + self._between + self.parenthesize(rest, PRECEDENCE["Mul"], strict=True)  # type: ignore[attr-defined]


class _Text(_Decimals, StrPrinter):
    _between = "*"


class _Latex(_Decimals, LatexPrinter):
    _between = r"\,"

    def _number(self, text: str) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text)

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return typeset_name(symbol.name)

    def _print_Function(self, call: sympy.Function, exp: str | None = None) -> str:
        if not isinstance(call, AppliedUndef):
            return super()._print_Function(call, exp)
        text = f"{typeset_name(call.name)}({', '.join(map(self._print, call.args))})"
        return text if exp is None else f"{text}^{{{exp}}}"


def text(formula: sympy.Basic) -> str:
    return _Text().doprint(formula)


def latex(formula: sympy.Basic) -> str:
    return _Latex(dict(mul_symbol=r"\,", ln_notation=True, mat_str="pmatrix", mat_delim="")).doprint(formula)


def latex_lines(formula: sympy.Expr) -> Iterator[str]:
    """A long sum in several."""
    line, width = "", 0
    for term in formula.as_ordered_terms() if formula.is_Add else [formula]:
        size, part = _width(term), latex(term)
        if line and width + size > _WIDEST_LINE:
            yield line
            line, width = "{}", 0
        line, width = f"{line} {part}" if not line or part[0] == "-" else f"{line} + {part}", width + size
    yield line.strip()


def fits_a_line(matrix: sympy.Matrix) -> bool:
    return sum(max(map(_width, matrix.col(k))) + 4 for k in range(matrix.cols)) <= _WIDEST_LINE


def _width(term: sympy.Expr) -> int:
    top, bottom = sympy.fraction(term)
    return max(len(re.sub(rf"{GREEK}|_", "", text(x))) for x in (top, bottom)) + 3


def typeset_name(name: str) -> str:
    """`alpha_n` and `I2` have a subscript, `spray_start` is two words, and `S[child]` has its label below."""
    base, _, entry = name.removesuffix("]").partition("[")
    head, _, tail = base.partition("_")
    if numbered := re.fullmatch(rf"({GREEK}|[^\W\d])(\d+)", head):
        head, tail = numbered[1], "_".join(filter(None, [numbered[2], tail]))
    if _letter(head) is None and len(tail) > 2:
        head, tail = base, ""
    below = [_word(x, 2) for x in tail.split("_") if x]
    below += [typeset_name(x.strip()) for x in re.findall(r"(?:\[.*?\]|[^,])+", entry)]
    return _word(head, 1) + f"_{{{','.join(below)}}}" * bool(below)


def _letter(word: str) -> str | None:
    if len(word) == 1 and unicodedata.name(word, "").startswith("GREEK"):
        spelt = unicodedata.name(word).split()[-1].lower().replace("lamda", "lambda")
        word = spelt.capitalize() if word.isupper() else spelt
    if re.fullmatch(GREEK, word):
        return r"\varepsilon" if word == "eps" else f"\\{word}"
    return word if re.fullmatch("[A-Za-z]", word) else None


def _word(word: str, longest_symbol: int) -> str:
    is_symbol = word.isascii() and (word.isdigit() or (word.isalnum() and len(word) <= longest_symbol))
    return _letter(word) or (word if is_symbol else f"\\text{{{escaped(word)}}}")


def escaped(words: str) -> str:
    """A user's text, of which LaTeX reads nothing as a command."""
    return "".join(_ESCAPES.get(letter, letter) for letter in words)
