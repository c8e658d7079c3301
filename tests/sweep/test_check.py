import numpy as np
import pytest
from hard_models import HOST_VECTOR, SEIR

import jaxseason as js
from jaxseason._sweep.bench import bench


def logistic(t, y, p):
    growth = p.trend + p.swing * js.forcing.Window(100.0, 50.0)(t)
    new = y.N * y.I
    return dict(N=(growth - y.N) * y.N, I=new - 0.1 * y.I), dict(I=new)


def test_the_orbit_of_a_pulsed_logistic_population_has_its_closed_form():
    model = js.Model(
        logistic, dict(N=np.array([1e-9, 1.0]), I=np.zeros(2)), "I", dict(trend=-0.01, swing=0.2), 365
    )
    orbit = js.disease_free(model, rtol=1e-8)

    def advanced(inverse, t):
        # 1/N is linear: (1/N)' = 1 − growth/N.
        for growth, start, end in [(-0.01, 0, 100), (0.19, 100, 150), (-0.01, 150, 365)]:
            inverse = 1 / growth + (inverse - 1 / growth) * np.exp(-growth * (np.clip(t, start, end) - start))
        return inverse

    start = advanced(0, 365) / (1 - (advanced(1, 365) - advanced(0, 365)))
    assert orbit.N.dims == ("time", "group") and not orbit.I.any()
    np.testing.assert_allclose(orbit.N.T, [1 / advanced(start, orbit.time.values)] * 2, rtol=1e-8)


def test_a_sound_model_is_reported_whole():
    found = js.check(SEIR)
    assert found.ok and found.r0 == pytest.approx(1.933877375, rel=1e-6)
    np.testing.assert_allclose(found.orbit.S, 1, rtol=1e-9)
    np.testing.assert_allclose(found.F.loc[["E", "I"], ["E", "I"]], [[0, 0.2], [0, 0]], rtol=1e-6)
    np.testing.assert_allclose(found.V, [[0.12504, 0], [-0.125, 0.10004]], rtol=1e-6)
    assert "R0           1.933877" in str(found) and "Warning" not in str(found) and "FAILS" not in str(found)


def test_an_average_on_the_wrong_side_of_1_gets_a_warning():
    found = js.check(HOST_VECTOR, dict(scale=1.025))
    assert found.r0_averaged < 1 < found.r0 and found.growth_rate > 0
    assert "other side of 1" in str(found)


def test_a_broken_assumption_is_a_finding_and_no_error():
    found = js.check(SEIR, dict(eps=1.5))
    assert not found.ok and found.status is js.Status.NEGATIVE_INFECTION and np.isnan(found.r0)
    assert "FAILS    no new infection is negative" in str(found) and "untested V has" in str(found)
    assert found.orbit is not None and js.check(SEIR, dict(mu=0.0)).orbit is None


def test_no_orbit_is_an_error():
    with pytest.raises(js.ModelError, match="without bound"):
        js.disease_free(SEIR, dict(mu=0.0))


def test_bench_counts_the_points_of_each_pass():
    timing = bench(HOST_VECTOR, dict(scale=[1.0, 2.0, np.nan]))
    assert timing.finished == {"flagged at once": 1, "first pass": 2}
    assert "points a second" in str(timing) and "1 points are flagged" in str(timing)


def test_bench_compares_another_device_with_the_cpu(monkeypatch):
    monkeypatch.setattr("jaxseason._sweep.bench._is_accelerated", lambda devices: True)
    timing = bench(HOST_VECTOR, dict(scale=[1.0, 2.0, np.nan]))
    assert "values differ by at most 0.0e+00, and 0 statuses differ" in str(timing)
    timing.on_cpu.value[0] *= 1.001
    assert "at most 1.0e-03" in str(timing) and "more than rtol allows" in str(timing)
