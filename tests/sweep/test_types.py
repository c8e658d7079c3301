"""Type reproduction numbers, and how results name a number that is not R0."""

import json

import cloudpickle
import numpy as np
import pytest
from command_line import refusal, run
from question_models import TWO_ROUTES

import jaxseason as js
from jaxseason import Status

VECTORS = js.by_type(TWO_ROUTES, "Ev")
FILE = "tests/question_models.py:TWO_ROUTES"


@pytest.mark.parametrize(
    ("params", "into", "number"),
    [
        (dict(c=0.06), "Ih", 3.8005332037),
        (dict(c=0.06), "Ev", 8.9490102548),
        (dict(c=0.06), ["Ih", "Ev"], 2.1262173427),
        (dict(c=0.12), ["Ih"], 4.4394522815),
        (dict(c=0.12), ("Ev", "Iv", "Ih"), 2.5370878905),
        # Without seasons a host infects 0.6 hosts itself, and 3.6 through vectors.
        (dict(seasons=0.0), "Ih", 0.6 + 3.6),
        (dict(seasons=0.0), "Ev", 3.6 / (1 - 0.6)),
        (dict(seasons=0.0), ["Ih", "Ev"], 0.3 + (0.3**2 + 3.6) ** 0.5),
    ],
)
def test_known_values(params, into, number):
    assert js.r0(js.by_type(TWO_ROUTES, into), params) == pytest.approx(number, rel=1e-6)


@pytest.mark.parametrize(("into", "factor"), [("Ih", "to_hosts"), ("Ev", "to_vectors")])
def test_dividing_the_chosen_infections_by_the_number_brings_r0_to_1(into, factor):
    number = js.r0(js.by_type(TWO_ROUTES, into))
    assert js.r0(TWO_ROUTES, {factor: 1 / number}) == pytest.approx(1, rel=1e-6)


def test_there_is_none_if_the_other_routes_sustain_the_disease():
    with pytest.raises(js.ModelError, match="other routes alone sustain the disease"):
        js.r0(VECTORS, dict(c=0.12))
    assert "No type reproduction number (other_routes_sustain)" in refusal(
        f"r0 {FILE} --into Ev --set c=0.12"
    )
    assert js.growth_rate(VECTORS, dict(c=0.12)) == pytest.approx(js.growth_rate(TWO_ROUTES, dict(c=0.12)))


@pytest.mark.parametrize("suffix", ["nc", "csv", "zarr"])
def test_a_saved_sweep_and_its_plot_name_the_number(suffix, tmp_path):
    path = tmp_path / f"types.{suffix}"
    printed = run(f"sweep {FILE} --into Ev --vary c=0.03,0.06,0.12 -o", path).out
    assert "type reproduction number from" in printed and "1 other_routes_sustain" in printed
    found = js.load(path)
    assert found.attrs["number"] == found.r0.attrs["long_name"] == "type reproduction number"
    assert found.status.values.tolist() == [Status.OK, Status.OK, Status.OTHER_ROUTES_SUSTAIN]
    assert found.r0.values[1] == pytest.approx(8.9490102548, rel=1e-6)
    ax = js.plot.sweep(found)
    assert ax.get_ylabel() == "type reproduction number"
    assert ax.figure.legends[0].texts[0].get_text() == "the other routes alone sustain it"


def test_copies_keep_the_name_and_other_models_have_none():
    copy = cloudpickle.loads(cloudpickle.dumps(VECTORS.replace(params=dict(c=0.12), name="copy")))
    found = js.sweep(copy, {})
    assert found.attrs["number"] == "type reproduction number" and found.status == Status.OTHER_ROUTES_SUSTAIN
    plain = js.sweep(TWO_ROUTES, {})
    assert "number" not in plain.attrs and plain.r0.attrs["long_name"] == "basic reproduction number"


def test_the_command_names_the_number():
    assert run(f"r0 {FILE} --into Ih").out.startswith("type reproduction number = 3.800533 ")
    record = json.loads(run(f"r0 {FILE} --into Ih --json").out)
    assert record["number"] == "type reproduction number" and np.isclose(record["r0"], 3.8005332037)


@pytest.mark.parametrize(
    ("into", "words"),
    [
        ("Sv", "Unknown infected compartment"),
        ([], "must be the name"),
        (3, "must be"),
        ("Iv", "one of: Ih, Ev"),
    ],
)
def test_a_wrong_type_is_refused(into, words):
    with pytest.raises(js.ModelError, match=words):
        js.r0(js.by_type(TWO_ROUTES, into))
