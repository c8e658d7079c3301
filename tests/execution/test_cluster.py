"""A real cluster of two processes, on loopback."""

import os
import platform
import signal
import sys
import threading

import jax
import numpy as np
import pytest
from command_line import refusal, run
from loopback import local_cluster
from tiny_model import EXACT, GRID, MODEL, field

import jaxseason as js

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return js.sweep(MODEL, GRID, store=tmp_path_factory.mktemp("stores") / "local.zarr")


@pytest.fixture(scope="module")
def client(local):
    # Workers inherit this process's path. Without the tests' folder, the model can only reach them by value.
    here = os.path.dirname(__file__)
    path = [folder for folder in sys.path if os.path.abspath(folder) not in (here, os.path.dirname(here))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", path)
        cluster = local_cluster(2)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def compilations(client):
    def count():
        from jaxseason._execution import executor

        assert "tiny_model" not in sys.modules
        return executor._compile.cache_info().misses

    return list(client.run(count).values())


def test_values_equal_the_local_ones_and_each_worker_compiles_once(client, local):
    counts = []
    result = js.sweep(MODEL, GRID, client=client, progress=lambda done, total: counts.append(done))
    np.testing.assert_allclose(result.r0, local.r0, rtol=1e-6)
    np.testing.assert_allclose(result.r0, EXACT, rtol=1e-6)
    assert 2 <= len(counts) <= 5 and counts[-1] == EXACT.size and result.device == "cpu"
    first = compilations(client)
    js.sweep(MODEL, dict(GRID, beta=2 * GRID["beta"]), client=client)
    assert compilations(client) == first and min(first) > 0 and client.status == "running"


def test_a_command_sends_a_users_file_and_what_it_imports(client, local, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(
        "import tiny_model\nmodel = tiny_model.MODEL.replace(field=lambda *args: tiny_model.field(*args))"
    )
    line = "sweep mine.py --vary beta=0.5:4:150 --vary gamma=1:9:120 -o a.zarr --scheduler"
    status, out, err = run(line, client.scheduler.address)
    assert (status, err) == (0, "") and out.startswith("18,000 points")
    assert js.load("a.zarr").equals(local)
    assert "finds no tpu" in refusal(line, client.scheduler.address, "--device", "tpu")


def test_a_client_starts_jax_without_preallocation_and_stays_on_the_cpu(client, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    settings, defaults = [], []

    def local_devices(backend, find=jax.local_devices):
        settings.append((backend, os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")))
        return find(backend=backend)

    monkeypatch.setattr(jax, "local_devices", local_devices)
    js.sweep(MODEL, GRID, client=client, progress=lambda *_: defaults.append(jax.config.jax_default_device))
    assert settings[0] == ("cpu", "false") and {backend for backend, _ in settings} == {"cpu"}
    assert {device.platform for device in defaults} == {"cpu"}
    assert jax.config.jax_default_device is None and "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ


def test_a_study_on_a_cluster_and_in_a_store_is_the_local_one(client, tmp_path):
    ranges, store = dict(beta=(0.5, 4), gamma=(1, 9)), tmp_path / "a.zarr"
    plain, remote = (js.study(MODEL, ranges, samples=50, **x) for x in ({}, dict(client=client, store=store)))
    assert remote.equals(plain) and (js.load(store).r0.values == plain.r0.values).all()
    with pytest.raises(js.ModelError, match="another grid"):
        js.study(MODEL, ranges, samples=50, seed=1, store=store)
    with pytest.raises(js.ModelError, match="finds no tpu"):  # which only a worker can say
        js.study(MODEL, ranges, samples=50, client=client, device="tpu")


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc reads Dask's setting")
def test_a_worker_reuses_the_memory_that_it_has_freed(client):
    def faults():
        import resource

        np.ones(2**17)
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(100):
            np.ones(2**17)  # 256 pages
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    js.sweep(MODEL, GRID, client=client)
    assert min(client.run(faults).values()) < 1000


def test_a_model_that_cannot_travel_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(js.ModelError, match="cannot be sent to the workers"):
        js.sweep(MODEL.replace(field=lambda *args: lock and field(*args)), GRID, client=client)


def test_a_model_that_differs_on_the_workers_is_refused(client):
    here = os.getpid()
    model = MODEL.replace(field=lambda t, y, p: field(t if os.getpid() == here else 2 * t, y, p))
    with pytest.raises(js.ModelError, match="other equations"):
        js.sweep(model, GRID, client=client)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_worker_changes_no_digit(client, local, tmp_path):
    victims = list(client.run(os.getpid).values())[:1]

    def kill(done, total):
        if done and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    assert js.sweep(MODEL, GRID, store=tmp_path / "a.zarr", client=client, progress=kill).equals(local)
    assert not victims


def test_a_cluster_without_workers_is_waited_for_with_a_warning():
    with local_cluster(0) as empty:
        with pytest.raises(js.ModelWarning, match="no workers yet"):
            js.sweep(MODEL, GRID, client=empty.scheduler_address)
        with pytest.raises(js.ModelError, match=r"distributed\.Client"):
            js.sweep(MODEL, GRID, client=empty)
