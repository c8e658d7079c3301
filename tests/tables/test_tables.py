"""Tables as people save them, through the reader of scenarios."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxseason as js
from jaxseason._sweep.scenarios import read_scenarios

CLEAN = "name,beta,N_v\nbase,0.25,1200\nSão Tomé,-1.5,\nhigh rain,0.125,15000.5\n"
SEMICOLONS = CLEAN.replace(",", ";")
EXPECTED = pd.DataFrame(
    dict(name=["base", "São Tomé", "high rain"], beta=[0.25, -1.5, 0.125], N_v=[1200, np.nan, 15000.5])
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_scenarios(tmp_path / "table.csv")

    return read


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("15000", "15.000"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("15000.5", '"15,000.5"'),
    "thousands spaces": CLEAN.replace("1200", "1\u00a0200"),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Scenarios, second draft, for Lagos\n\n" + CLEAN,
    "metadata": "Exported,2024-03-01\n# by hand\n" + CLEAN,
    "quoted, below metadata": "# Exported: 2024-03-01\n# Draft 2\n" + EXPECTED.to_csv(index=False, quoting=1),
    "group names": "Labels,Values,\n" + CLEAN,
    "units": CLEAN.replace("N_v\n", "N_v\n,1/day,-\n"),
    "empty rows": CLEAN.replace("1200\n", "1200\n,,\n  \n") + ",,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "total and source": CLEAN + "Total,-1.125,16200.5\nSource: a survey\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "missing word": CLEAN.replace("-1.5,", "-1.5,NA"),
    "pandas index": EXPECTED.to_csv(),
    "markdown": "```\n|name|beta|N_v|\n|---|---|---|\n"
    + "".join(f"|{line.replace(',', '|')}|\n" for line in CLEAN.splitlines()[1:])
    + "```\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED)


def test_a_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(js.ModelWarning, match="UTF-8"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)


def test_one_column_and_columns_between_spaces(read):
    assert read("beta\n0.1\n1.125\n").beta.tolist() == [0.1, 1.125]
    assert read("beta  Na\n0.1   2\n0.2   3\n").Na.tolist() == [2, 3]


def test_a_workbook_is_read_from_the_sheet_that_has_values(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these scenarios"])
    book.active.append(["Made for the report"])
    sheet = book.create_sheet()
    for row in [["Scenarios"], [], ["name", "beta"], ["a", 1.234], ["b", "2,5"]]:
        sheet.append(row)
    book.save(tmp_path / "s.xlsx")
    assert read_scenarios(tmp_path / "s.xlsx").beta.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no values below line 1"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n3,ca. 4\n", "line 3, column 'b': 'ca. 4' is not a number"),
        ("a,b\n1,2\n3,#DIV/0!\n", "is not a number"),
        ("a,b\n1,2\n3,inf\n", "is not a number"),
        ("a,b\n1,20 %\n3,40 %\n", "is not a number"),
        ('a,b\n1,"1,234"\n', "decimal mark or a thousands mark"),
        ("a;b\n1;1.234\n2;980\n", "decimal mark or a thousands mark"),
        ("a,b\n1,2,5\n", "line 2: there are 3 cells"),
        ("a,b\n" + "1,25\n" * 20 + "1", "line 22: there are 1 cells"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote is never closed"),
        ("a,a\n1,2\n", "more than one column called 'a'"),
        (b"7z\xbc\xaf", "Unpack it"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 broken", "damaged"),
        ("<!DOCTYPE html><html>", "web page"),
    ],
)
def test_refusals_name_their_cause(read, content, message):
    with pytest.raises(js.ModelError, match=message):
        read(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(js.ModelError, match="no such file"):
        read_scenarios(tmp_path / "absent.csv")
    with pytest.raises(js.ModelError, match="folder"):
        read_scenarios(tmp_path)
