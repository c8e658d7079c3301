"""The equations, F and V on the catalogue's page, as `js.symbolic` reads them from each model."""

import re

import jaxseason as js
from manual.examples import DOCS

PAGE = DOCS / "catalogue.md"
_FORMULAS = re.compile(r"^(<!-- js\.symbolic: (\w+) -->\n).*?^(<!-- end -->)$", re.M | re.S)
_INTRODUCTIONS = "", "where", "Without disease, the entries of F are", "and those of V are"


def renewed(page: str) -> str:
    return _FORMULAS.sub(lambda match: match[1] + _formulas(match[2]) + match[3], page)


def _formulas(name: str) -> str:
    formulas = js.symbolic(js.catalogue.load(name))
    blocks = [
        f"{words}\n\n".lstrip()
        + f"```math\n\\begin{{aligned}}\n{paragraph.aligned}\n\\end{{aligned}}\n```\n\n"
        for words, paragraph in zip(_INTRODUCTIONS, formulas._paragraphs, strict=False)
    ]
    return (
        "".join(blocks)
        + f"Rows and columns are in the order {', '.join(f'`{x}`' for x in formulas.infected)}.\n"
    )
