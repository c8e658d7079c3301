import os
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["JAXSEASON_CACHE"] = "off"
# One empty cache for the whole run, which workers and subprocesses inherit: most of its time is compiling.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _KERNELS = tempfile.TemporaryDirectory(prefix="jaxseason-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _KERNELS.name

# Unoptimised code compiles three times as fast. `XLA_FLAGS= make test` tests the code that users get.
_HASTE = "--xla_backend_optimization_level=0"
if metadata.version("jaxlib").startswith("0.10."):
    _HASTE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _HASTE)

_WITH_OTHER_PROCESSES = ("test_store", "test_cluster", "test_devices")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real climate and case files, which are not part of the project."""
    folder = os.environ.get("JAXSEASON_DATA")
    if not folder:
        pytest.skip("set JAXSEASON_DATA to the folder of real data files")
    return Path(folder)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def narrow_blocks(request):
    """Most tests have a few points, which a block of 256 would repeat in slow, unoptimised code."""
    from jaxseason._execution import widths

    with pytest.MonkeyPatch.context() as patch:
        if request.module.__name__ not in _WITH_OTHER_PROCESSES:
            patch.setitem(widths._MOST_LANES, "cpu", 32)
        yield
