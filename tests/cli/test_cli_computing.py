"""Commands from end to end. They keep to one model, so that they share its compilations."""

import json

import numpy as np
import pandas as pd
import pytest
from command_line import refusal, run
from reference import REFERENCE

import jaxseason as js

MODEL = "malaria_immunity:persistence"
KNOWN = REFERENCE["malaria_immunity"]["persistence"]
AXES = "--vary alpha_n=0.195:0.595:5 --vary d_v=1/27,0.06,0.12"  # holds the preset at [-1, 0]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_r0_prints_the_known_value():
    point = json.loads(run(f"r0 {MODEL} --json").out)
    assert point["r0"] == pytest.approx(KNOWN["r0"], rel=1e-6) and point["error"] <= 1e-6
    status, out, err = run(f"r0 {MODEL}")
    assert (status, err) == (0, "") and out.startswith("R0 = 1.42528")


def test_check_prints_its_findings():
    status, out, _ = run(f"check {MODEL}")
    assert status == 0 and "no new infection is negative" in out


def test_set_changes_the_value_and_a_point_without_r0_fails():
    # R0 grows as the square root of the number of mosquitoes.
    assert json.loads(run(f"r0 {MODEL} --set mu_v=8000 --json").out)["r0"] == pytest.approx(
        2 * KNOWN["r0"], 1e-6
    )
    assert js.Status.NEGATIVE_INFECTION.message in refusal(f"r0 {MODEL} --set alpha_n=-1")


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.csv", "sweep.zarr"])
def test_a_sweep_is_saved_and_drawn(name, tmp_path):
    status, out, err = run(f"sweep {MODEL} {AXES} -o {name} --plot sweep.svg")
    assert (status, err) == (0, "") and out.startswith("15 points") and out.endswith("; 0 flagged\n")
    assert js.load(name).r0[-1, 0] == pytest.approx(KNOWN["r0"], rel=1e-6)
    assert "$R_0$ = 1" in (tmp_path / "sweep.svg").read_text()


def test_a_table_of_scenarios_is_printed_with_its_flags(tmp_path):
    table = pd.DataFrame(dict(name=["=base", "broken"], alpha_n=[0.595, np.nan], d_v=1 / 27))
    table.to_csv("points.csv", index=False, sep=";", decimal=",")
    status, out, _ = run(f"sweep {MODEL} --scenarios points.csv")
    _, base, broken, summary = out.splitlines()
    assert status == 0 and "=base" in base and "1.42528" in base and "missing_input" in broken
    assert summary.endswith("1 flagged (1 missing_input)")
