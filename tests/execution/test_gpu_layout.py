"""A GPU's branches, widths and threads, run on a CPU, give what a CPU's own do."""

import numpy as np
import pytest
from pulsed_models import SPRAYED

import jaxseason as js
from benchmarks.gpu_check import kernels_of
from jaxseason._sweep.bench import bench
from jaxseason._tracing.layout import Layout

DEMO = js.catalogue.load("malaria_immunity:persistence")
GRID = dict(alpha_n=np.linspace(0.1, 0.9, 200), d_v=np.linspace(0.03, 0.12, 200))


@pytest.fixture(scope="module")
def usual():
    return js.sweep(DEMO, GRID)


def test_the_demo_takes_its_points_from_neighbours_and_its_coarse_grid_in_narrower_blocks(usual, gpu_layout):
    found = bench(DEMO, GRID)
    assert found.finished["from neighbours"] >= 0.95 * usual.r0.size
    np.testing.assert_allclose(found.result.value, usual.r0.values.ravel(), rtol=1e-6)
    maps = [x for x in kernels_of(lambda: js.sweep(DEMO, GRID)) if x.function.__name__ == "_propagate"]
    assert {x.layout for x in maps} == {Layout.GPU} and {x.width for x in maps} >= {2048, 2**15}


def test_pulses_and_gradients(request):
    wanted = js.sweep(SPRAYED, {}, gradients="all")
    request.getfixturevalue("gpu_layout")
    found = js.sweep(SPRAYED, {}, gradients="all")
    np.testing.assert_allclose(found.r0, wanted.r0, rtol=1e-9)
    np.testing.assert_allclose(found.elasticity, wanted.elasticity, atol=1e-8)
