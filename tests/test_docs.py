"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import inspect
import json
import re
from pathlib import Path

import pytest

import jaxseason as js
from manual.examples import DOCS, PAGES, ROOT, examples, pictures, run

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (js, js.plot, js.forcing, js.catalogue)
    for name in module.__all__
} | {"jaxseason.Model.replace": js.Model.replace}


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """Pages import one model, as a reader would, so they share its kernels."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(DOCS)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_and_print_what_is_shown(page, readers_folder):
    for example, printed in run(page):
        assert example.shown is None or printed.split() == example.shown.split()


def test_the_file_that_pages_import_is_the_tutorials_model():
    assert examples(DOCS / "tutorial.md")[0].code == (DOCS / "fever.py").read_text("utf-8")


def test_the_notebook_runs_to_its_plot_and_its_timing(readers_folder, capsys):
    cells = json.loads((DOCS / "first_sweep.ipynb").read_text("utf-8"))["cells"]
    namespace = {"__name__": "__main__"}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    out, err = capsys.readouterr()
    assert "R0 = 0.972927" in out and re.search(r"[\d,]+ values of R0 a second on", out) and "100%" in err
    assert Path("fever.png").exists() and not namespace["result"]["status"].any()


def test_every_picture_is_shown_and_is_small():
    stored = {path.name: path.stat().st_size for path in (DOCS / "pictures").iterdir()}
    assert set(stored) == {name for page in PAGES for name in pictures(page)}
    assert max(stored.values()) < 60_000


def test_the_docstrings_explain_every_argument_and_no_other():
    faults = {}
    for name, public in PUBLIC.items():
        if callable(public) and not (inspect.isclass(public) and issubclass(public, Exception | int)):
            section = "".join(re.findall(r"^Args:\n((?:    .*\n?)+)", inspect.getdoc(public), re.M))
            explained = ", ".join(re.findall(r"^    \*{0,2}(\w[\w, ]*): \S", section, re.M)).split(", ")
            arguments = {x for x in inspect.signature(public).parameters if x != "self" and x[0] != "_"}
            faults[name] = arguments ^ set(filter(None, explained))
    assert len(faults) > 50 and {name: fault for name, fault in faults.items() if fault} == {}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    names = [f"js.{name}" for name in js.__all__] + [f"js.plot.{name}" for name in js.plot.__all__]
    assert [name for name in names if not re.search(rf"`{re.escape(name)}\b", reference)] == []


def test_each_status_has_its_row():
    method = (ROOT / "docs" / "method.md").read_text("utf-8")
    assert [s for s in js.Status if f"| {s.value} | `{s.name.lower()}` |" not in method] == []
