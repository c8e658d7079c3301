"""Archives and workbooks, and the limits on their size."""

import gzip
import io
import tarfile
import zipfile

import openpyxl
import pytest
from table_files import refusal, written

from jaxseason._sweep.scenarios import read_scenarios
from jaxseason._tables import files
from jaxseason._tables.cells import read_sheets

TEXT = b"a,b\n1,2\n3,4\n"


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(content):
    packed, member = io.BytesIO(), tarfile.TarInfo("a.csv")
    member.size = len(content)
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def workbook(rows, formatted=()):
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for address in formatted:
        book.active[address].number_format = "0.00"
    book.save(packed)
    return packed.getvalue()


ROWS = [["a", "b"], [1, 2], [3, 4]]
PACKED = {
    "gzip": lambda: gzip.compress(TEXT),
    "zip": lambda: zipped({"data/a.csv": TEXT}),
    "zip from a Mac, with notes": lambda: zipped({"__MACOSX/._a.csv": "?", "README.txt": "?", "a.csv": TEXT}),
    "workbook in a zip": lambda: zipped({"a.xlsx": workbook(ROWS)}),
}


@pytest.mark.parametrize("form", PACKED)
def test_a_single_packed_table_is_read(tmp_path, form):
    assert read_scenarios(written(tmp_path, PACKED[form]())).to_dict("list") == dict(a=[1, 3], b=[2, 4])


REFUSED = {
    "'a.csv', 'b.csv', and not one table": lambda: zipped({"a.csv": TEXT, "b.csv": TEXT}),
    "Unpack it first": lambda: tarred(TEXT),
    "an archive within an archive": lambda: zipped({"a.zip": zipped({"a.csv": TEXT})}),
    "damaged": lambda: gzip.compress(TEXT)[:-9],
    "Save it as .xlsx": lambda: zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_any_other_archive_is_refused(tmp_path, message):
    assert message in refusal(read_scenarios, written(tmp_path, REFUSED[message]()))


LONG = b"a\n" + b"1\n" * 20_000
TOO_MANY_BYTES = {
    "text": lambda: LONG,
    "gzip": lambda: gzip.compress(LONG),
    "zip": lambda: zipped({"a.csv": LONG}),
    "workbook": lambda: zipped({"xl/sheet.xml": LONG}),
    "one long text many times": lambda: workbook([["x" * 1000]] * 50),
}
TOO_MANY_CELLS = {
    "commas": lambda: "a,b,c\n" + "1,2,3\n" * 50,
    "spaces": lambda: "a b c\n" + "1 2 3\n" * 50,
    "short rows under a wide header": lambda: "a,b,c,d,e,f,g,h,i,j\n" + "1\n" * 20,
    "workbook": lambda: workbook([["a", *[None] * 50, "b"]] * 3),
}


@pytest.mark.parametrize("form", TOO_MANY_BYTES)
def test_the_limit_on_bytes_holds_after_unpacking(tmp_path, monkeypatch, form):
    monkeypatch.setattr(files, "MAX_BYTES", 30_000)
    assert "limit of 30,000 bytes" in refusal(read_scenarios, written(tmp_path, TOO_MANY_BYTES[form]()))


@pytest.mark.parametrize("form", TOO_MANY_CELLS)
def test_the_limit_on_cells_holds_for_every_format(tmp_path, monkeypatch, form):
    monkeypatch.setattr(files, "MAX_CELLS", 100)
    assert "limit of 100 cells" in refusal(read_scenarios, written(tmp_path, TOO_MANY_CELLS[form]()))


def test_formatted_empty_cells_are_never_parsed(tmp_path):
    file = written(tmp_path, workbook([["a", "b"], [None, 2]], ["A2", "XFD1", "XFD2", "C1048576"]))
    assert [tuple(row) for row in read_sheets(file)[0].rows] == [(1, ["a", "b"]), (2, ["", "2"])]
