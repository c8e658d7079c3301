import gc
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

# The kernels of R0 choose their own emitters. For all other code, the older ones compile in half the time.
# And with a worker on every core, compiling on several threads only adds work.
if metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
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


@pytest.fixture(autouse=True, scope="module")
def rolled_laps(request):
    """A wide lap with its stages unrolled takes three times as long to compile, and few tests need its speed.

    Subprocesses, and the modules that are marked `unrolled`, have it as users do.
    """
    from jaxseason._execution import devices, executor
    from jaxseason._floquet import explicit

    if request.node.get_closest_marker("unrolled"):
        executor._compile.cache_clear()
        yield
        executor._compile.cache_clear()
        return
    with pytest.MonkeyPatch.context() as patch:
        for module in (devices, explicit):
            patch.setattr(module, "FEWEST_BUSY_LANES", sys.maxsize)
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
