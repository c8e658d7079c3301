import numpy as np
import pytest
from reference import REFERENCE

import jaxseason as js


@pytest.mark.parametrize("name", REFERENCE)
def test_every_preset_has_its_reference_values(name):
    for preset, right in REFERENCE[name].items():
        model = js.catalogue.load(name, preset)
        assert js.r0(model) == pytest.approx(right["r0"], rel=1e-6), preset
        assert js.r0(model, rtol=1e-9) == pytest.approx(right["r0"], rel=1e-8), preset
        assert js.r0_averaged(model) == pytest.approx(right["r0_averaged"], rel=1e-5), preset
        assert js.growth_rate(model) == pytest.approx(right["growth_rate"], rel=1e-6, abs=1e-8), preset


@pytest.mark.parametrize("name", REFERENCE)
def test_gradients_have_their_reference_values(name):
    presets = {preset: right for preset, right in REFERENCE[name].items() if "gradient" in right}
    assert presets
    names = sorted({parameter for right in presets.values() for parameter in right["gradient"]})
    for preset, right in presets.items():
        found = js.sweep(js.catalogue.load(name, preset), {}, gradients=names).gradient
        for parameter, slope in right["gradient"].items():
            wanted = pytest.approx(slope, rel=1e-4, abs=0 if slope else 1e-8)
            assert found.sel(wrt=parameter).item() == wanted, (preset, parameter)


def test_a_call_from_plain_python_is_float64_and_changes_no_setting():
    import jax

    assert type(js.r0(js.catalogue.load("lassa"))) is np.float64
    assert not jax.config.jax_enable_x64
