"""Simulations with pulses, and what is built on them, against SciPy."""

import numpy as np
import pytest
from pulsed_models import HERD, SIR, scipy_run

import jaxseason as js
from jaxseason._cli.subject import BareSubject
from jaxseason._tracing.binding import bind

OUTBREAK = dict(S=0.6, I=1e-3, R=0.399)


@pytest.mark.parametrize(
    ("model", "params", "state"),
    [
        (SIR, {}, OUTBREAK),
        (SIR, dict(day=365.0, coverage=1.0), OUTBREAK),
        (SIR, dict(day=-0.5), OUTBREAK),
        (HERD, dict(v=0.6), dict(I=5.0)),
    ],
)
def test_a_trajectory_is_that_of_scipy(model, params, state):
    times = np.arange(0.0, 801, 5)
    run, expected = js.simulate(model, times, params, state=state), scipy_run(model, times, params, state)
    for name, values in expected.items():
        assert run[name].values == pytest.approx(values, rel=1e-6, abs=0)


def test_one_run_continues_another_from_the_time_of_a_pulse():
    whole, first = (js.simulate(SIR, times, state=OUTBREAK) for times in ([0, 100, 200], [0, 100]))
    second = js.simulate(SIR, [100, 200], state=first.isel(time=-1))
    assert second["S"][-1].item() == pytest.approx(whole["S"][-1].item(), rel=1e-7)


def test_a_pulse_that_takes_too_much_or_moves_in_time_is_refused():
    with pytest.raises(js.ModelError, match=r"S goes negative at day 100\. A pulse"):
        js.simulate(SIR, [0, 200], dict(coverage=1.01))
    with pytest.raises(js.ModelError, match="sets the time of a pulse"):
        js.simulate(SIR, [0, 200], dict(day=lambda t: t))
    with pytest.raises(js.ModelError, match="sets the time of a pulse"):
        js.optimal_control(SIR, lambda t, y, p: y.I, controls=dict(day=(0, 9)), horizon=365)


def test_the_endemic_orbit_returns_to_its_start():
    params = dict(eps=0.05, mu=0.01)
    orbit = js.endemic_orbit(SIR, params, state=dict(S=0.4, I=0.05, R=0.55))
    start = {name: orbit[name][0].item() for name in SIR.state}
    assert start["I"] > 1e-3
    for name, values in scipy_run(SIR, [0.0, 365.0], params, start).items():
        assert values[-1] == pytest.approx(start[name], rel=1e-6)


def test_each_year_has_the_coverage_of_its_own_campaign():
    years = js.yearly_r0(SIR, 2, dict(coverage=lambda t: t / 1000))
    assert years["r0"].values == pytest.approx([js.r0(SIR, dict(coverage=c)) for c in (0.1, 0.465)], rel=2e-6)


def test_an_invader_meets_the_pulsed_orbit_of_the_resident():
    def field(t, y, p):
        old, new = 0.4 * y.S * y.I1, 0.19 * y.S * y.I2
        rates = dict(S=0.02 * (1 - y.S - y.I1 - y.I2) - old - new, I1=old - 0.2 * y.I1, I2=new - 0.1 * y.I2)
        return rates, dict(I1=old, I2=new)

    treat = js.Pulse(50, lambda y, p: dict(S=0.9 * y.S, I1=0.5 * y.I1, I2=0.8 * y.I2))
    model = js.Model(field, dict(S=0.5, I1=0.01, I2=0.0), ["I1", "I2"], {}, 365, pulses=[treat])
    few = scipy_run(model, [0.0, 1825.0, 2190.0], state=dict(I2=1e-20))["I2"]
    assert js.growth_rate(js.invading(model, "I2")) == pytest.approx(np.log(few[2] / few[1]) / 365, rel=1e-6)


def test_a_longer_period_on_the_command_line_repeats_the_pulses(tmp_path):
    (path := tmp_path / "campaign.py").write_text("from pulsed_models import SIR as model")
    system, inputs = bind(BareSubject(model_name=str(path), period="730").model)
    assert system.pulse_times(inputs).tolist() == [100, 465]
    with pytest.raises(js.ModelError, match="pulses come every 365"):
        BareSubject(model_name=str(path), period="500").model  # noqa: B018
