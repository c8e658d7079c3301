"""Blocks, several devices, too little memory, and float32."""

import inspect
import types

import jax
import numpy as np
import pytest
from command_line import refusal
from tiny_model import EXACT, GRID, MODEL, in_subprocess

import jaxseason as js
from jaxseason._execution import devices, executor
from jaxseason._execution.devices import local_devices, require_float64
from jaxseason._execution.placement import placed
from jaxseason._execution.widths import block_widths, width_for
from jaxseason._results.provenance import provenance
from jaxseason._tracing.binding import bind
from jaxseason._tracing.layout import Layout

HAS_GPU = jax.default_backend() == "gpu"
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")
# JAX says so when it rounds the model's float64 constants.
pytestmark = pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")

ON_THREE_DEVICES = """
from jaxseason._execution import executor
compiled, used = executor.compiled, set()

def watched(*args):
    call, structure = compiled(*args)
    def kernel(*inputs):
        result = call(*inputs)
        used.update(result[0].devices())
        return result
    return kernel, structure

executor.compiled = watched
np.save(sys.argv[1], js.sweep(MODEL, GRID, device="cpu").r0)

def report():
    print(*sorted(device.id for device in used))
    used.clear()

report()
with jax.default_device(jax.devices("cpu")[2]):
    js.sweep(MODEL, GRID)
report()
with jax.default_device("cpu"):
    js.sweep(MODEL, GRID)
report()

from jaxseason._execution.worker import set_up_worker
for preloads in (["mine"], ["mine", "dask_cuda.initialize"]):
    set_up_worker(preloads)
    js.sweep(MODEL, GRID, device="cpu")
    report()
print(jax.config.read("jax_cuda_visible_devices"))
"""


@pytest.fixture(scope="module")
def usual():
    return js.sweep(MODEL, GRID, device="cpu")


@pytest.fixture
def memory_for(monkeypatch):
    """Make kernels of more than so many lanes run out of memory. Gives the widths that were tried."""

    def limit(
        lanes,
        message="RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.",
        kind=jax.errors.JaxRuntimeError,
    ):
        def fail(*_):
            raise kind(message)

        def compiled(signature, device, real=executor.compiled):
            tried.add(signature.width)
            return (fail, None) if signature.width > lanes else real(signature, device)

        tried = set()
        monkeypatch.setattr(executor, "compiled", compiled)
        return tried

    return limit


def test_values_do_not_depend_on_the_block(usual, memory_for):
    tried = memory_for(np.inf)
    result = js.sweep(MODEL, GRID, device="cpu", block=25)
    assert max(tried) == 25
    np.testing.assert_allclose(result.r0, usual.r0, rtol=1e-6)
    np.testing.assert_allclose(result.r0, EXACT, rtol=1e-6)


def test_blocks_go_to_every_device_unless_jax_or_dask_cuda_names_one(usual, tmp_path):
    process = in_subprocess(
        ON_THREE_DEVICES, tmp_path / "r0.npy", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"
    )
    assert process.stdout.splitlines() == ["0 1 2", "2", "0 1 2", "0 1 2", "0", "0"], process.stderr
    np.testing.assert_allclose(np.load(tmp_path / "r0.npy"), usual.r0, rtol=1e-6)


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError], ids=["first call", "later call"])
def test_blocks_shrink_until_they_fit(memory_for, kind):
    tried = memory_for(30, kind=kind)
    np.testing.assert_allclose(js.sweep(MODEL, GRID, device="cpu", block=100).r0, EXACT, rtol=1e-6)
    assert tried >= {100, 50, 25}


def test_no_memory_at_all_is_named(memory_for):
    memory_for(0)
    with pytest.raises(js.ModelError, match="too little memory"):
        js.sweep(MODEL, GRID)


def test_other_faults_are_not_taken_for_a_lack_of_memory(memory_for):
    tried = memory_for(0, "INTERNAL: the device fell off the bus")
    with pytest.raises(jax.errors.JaxRuntimeError, match="off the bus"):
        js.sweep(MODEL, GRID)
    assert len(tried) == 1


def test_blocks_are_larger_on_a_gpu_and_smaller_for_a_large_model():
    def field(t, y, p):
        return dict(S=1 - y.S, I=-0.5 * y.I), dict(I=0.5 * y.I)

    small, large = (bind(js.Model(field, dict(S=1.0, I=np.zeros(n)), "I", {}, 1.0))[0] for n in (2, 32))
    on_cpu, on_gpu = ([block_widths(system, layout)[0] for system in (large, small)] for layout in Layout)
    assert on_cpu[0] < on_cpu[1] < on_gpu[0] < on_gpu[1]
    assert [width_for(count, on_gpu[1], Layout.GPU) for count in (100, 1000, 10**5)] == [128, 2048, 2**15]


def test_a_small_job_stays_on_the_cpu_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.setattr(devices, "local_devices", lambda kind: [kind or "the best"])
    assert [devices.devices_for(None, count) for count in (100, 10**5)] == [["cpu"], ["the best"]]
    assert devices.devices_for("gpu", 100) == ["gpu"]
    with jax.default_device("cpu"):
        assert devices.devices_for(None, 100) == ["the best"]


def test_a_device_without_float64_is_named():
    with pytest.raises(js.ModelError, match=r"METAL device cannot compute in float64.*precision='float32'"):
        require_float64(types.SimpleNamespace(platform="METAL"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(block=0), "block must be"),
        (dict(precision="half"), "Unknown precision"),
        (dict(device="gup"), "gup"),
        (dict(device=jax.devices()[0]), "jax.default_device"),
    ],
)
def test_wrong_options_are_refused(options, words):
    with pytest.raises(js.ModelError, match=words):
        js.sweep(MODEL, GRID, **options)


@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named_before_a_store_is_made(tmp_path):
    assert "finds no gpu" in refusal("sweep zika --vary beta=1,2 --device gpu -o", tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
def test_every_verb_with_a_device_looks_for_it():
    verbs = [x for x in map(js.__getattr__, js.__all__) if inspect.isfunction(x)]
    verbs = [verb for verb in verbs if "device" in inspect.signature(verb).parameters]
    assert {js.r0, js.r0_map, js.study, js.simulate, js.threshold} < set(verbs)
    for verb in verbs:
        with pytest.raises(js.ModelError, match="finds no gpu"):
            verb(device="gpu")


@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
@pytest.mark.parametrize(
    "line",
    [
        "r0 zika",
        "outbreak zika",
        "elasticities zika",
        "threshold zika --vary beta=1:2",
        "threshold zika --vary beta=1:2 --vary mu=1:2",
        "timing zika --wrt beta",
        "best-start zika --parameter beta",
        "study zika",
        "trend zika --years 2",
        "simulate zika --until 9",
        "outcomes zika --until 9 --vary beta=1,2",
    ],
)
def test_the_commands_hand_their_device_on(line):
    assert "finds no gpu" in refusal(line, "--device", "gpu")


@pytest.fixture
def two_gpus(monkeypatch):
    """JAX lists two GPUs, and takes them for its best devices. Nothing can be computed on them."""
    gpus = [types.SimpleNamespace(platform="gpu", id=k) for k in range(2)]
    cpus = jax.local_devices(backend="cpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: cpus if backend == "cpu" else gpus)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return gpus


@placed
def where(device=None):
    return local_devices(None), provenance("sweep", MODEL, None)["device"]


@pytest.mark.parametrize("default", ["cpu", jax.devices("cpu")[0]], ids=["name", "device"])
def test_a_verbs_device_comes_before_jaxs_default_and_that_before_a_gpu(default, two_gpus):
    on_cpu, on_gpu = (jax.devices("cpu"), "cpu"), (two_gpus, "gpu")
    assert (where(), where(device="cpu")) == (on_gpu, on_cpu)
    with jax.default_device(default):
        assert (where(), where(device="cuda"), where()) == (on_cpu, on_gpu, on_cpu)


def test_under_jit_only_the_programs_own_device_can_be_asked_for(two_gpus):
    def traced(device):
        return jax.eval_shape(lambda: len(where(device=device)[0]) * np.ones(1))

    assert traced("gpu").shape == (1,)
    with pytest.raises(js.ModelError, match=r"device='cpu' cannot hold.*jax\.default_device"):
        traced("cpu")


@pytest.mark.parametrize("device", ["cpu", pytest.param("gpu", marks=needs_gpu)])
def test_float32_says_what_it_can_reach_and_its_error_holds(device, tmp_path):
    options = dict(precision="float32", device=device, gradients="beta", store=tmp_path / "a.zarr")
    with pytest.warns(js.ModelWarning, match="float32 cannot reach rtol=1e-06"):
        result = js.sweep(MODEL.replace(), GRID, **options).load()
    assert result.r0.dtype == np.float32 and result.rtol == 1e-4 and not result.status.any()
    assert (abs(result.r0 / EXACT - 1) <= result.error).all() and result.error.max() <= 1e-4
    np.testing.assert_allclose(result.elasticity, 1, rtol=1e-3)


@needs_gpu
@pytest.mark.parametrize("name", ["malaria_immunity", "malaria_thermal", "zika"])
def test_a_gpu_agrees_with_the_cpu(name):
    model = js.catalogue.load(name)
    varied = next(iter(model.params))
    grid = {varied: model.params[varied] * np.linspace(0.5, 2, 1000)}
    on_gpu, on_cpu = (js.sweep(model, grid, gradients="all", device=kind) for kind in ("gpu", "cpu"))
    assert on_gpu.device == "gpu" and not on_gpu.status.any()
    np.testing.assert_allclose(on_gpu.r0, on_cpu.r0, rtol=2e-6)
    np.testing.assert_allclose(on_gpu.elasticity, on_cpu.elasticity, rtol=1e-4, atol=1e-4)
