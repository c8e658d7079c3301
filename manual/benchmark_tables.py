"""The pages' tables of speed, from where the benchmarks have left them."""

import re

from benchmarks.tables import FOLDER

_TABLE = re.compile(r"^(<!-- benchmark: (\w+) -->\n\n).*?^(<!-- end -->)$", re.M | re.S)


def renewed(page: str) -> str:
    """A table that was not measured on this machine stays as it is."""

    def filled(match: re.Match[str]) -> str:
        file = FOLDER / f"{match[2]}.md"
        return f"{match[1]}{file.read_text('utf-8')}\n{match[3]}" if file.exists() else match[0]

    return _TABLE.sub(filled, page)
