import gc
import os
import sys
import tempfile
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ["JAXSEASON_CACHE"] = "off"
# One empty cache for the whole run, which workers and subprocesses inherit: most of its time is compiling.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _KERNELS = tempfile.TemporaryDirectory(prefix="jaxseason-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _KERNELS.name

os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Traces leave millions of lasting objects, which the collector would search over and over.
gc.set_threshold(100_000, 20, 20)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real climate and case files, which are not part of the project."""
    folder = os.environ.get("JAXSEASON_DATA")
    if not folder:
        pytest.skip("set JAXSEASON_DATA to the folder of real data files")
    return Path(folder)


@pytest.fixture
def gpu_layout(monkeypatch):
    """The CPU takes every branch, width and thread count that a GPU takes."""
    monkeypatch.setenv("JAXSEASON_LAYOUT", "gpu")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
