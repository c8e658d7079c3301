"""The limits of containers and of SLURM jobs, from made-up files and variables."""

import os
from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest
from command_line import refusal
from tiny_model import MODEL

import jaxseason as js
from jaxseason._execution import limits
from jaxseason._execution.devices import workers

GIB = 2**30
VERSION_1 = "4:memory:/slurm/job/step\n3:cpu,cpuacct:/slurm/job/step\n2:pids:/other\n"


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """On a machine with 64 cores and 100 GiB free, of which this process holds 1 GiB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GIB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GIB))
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def confine(settings):
        for name, value in settings.items():
            if name.startswith("SLURM_"):
                monkeypatch.setenv(name, str(value))
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{value}\n")
        limits._cpu_quota.cache_clear()

    yield confine
    limits._cpu_quota.cache_clear()


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": microseconds, f"{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("settings", "cores"),
    [
        ({}, 64),
        ({"self": "0::/", "cpu.max": "max 100000"}, 64),
        ({"self": "0::/", "cpu.max": "250000 100000"}, 3),
        ({"self": "0::/", "cpu.max": "10000 100000"}, 1),
        ({"self": "0::/job/step", "job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ({"self": VERSION_1} | quota("cpu/slurm/job", 200_000) | quota("cpu/slurm/job/step", -1), 2),
        ({"self": "3:cpu,cpuacct:/docker/unseen"} | quota("cpu", 600_000), 6),
        ({"self": "nonsense", "cpu.max": "?"}, 64),
        (dict(SLURM_CPUS_PER_TASK=8, SLURM_CPUS_ON_NODE=32), 8),
        (dict(SLURM_CPUS_ON_NODE=32), 32),
        (dict(SLURM_CPUS_PER_TASK=128), 64),
        (dict(SLURM_CPUS_PER_TASK=""), 64),
    ],
)
def test_there_is_a_thread_for_each_core_that_may_be_used(settings, cores, confine):
    confine(settings)
    assert len(workers(jax.local_devices(backend="cpu")[:1])) == cores


@pytest.mark.parametrize(
    ("settings", "gibibytes"),
    [
        ({}, 100),
        ({"self": "0::/", "memory.max": "max", "memory.current": GIB}, 100),
        ({"self": "0::/", "memory.max": 8 * GIB, "memory.high": 6 * GIB, "memory.current": GIB}, 5),
        (
            {"self": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": 8 * GIB}
            | {
                "job/memory.current": 8 * GIB,
                "job/memory.stat": f"active_file {GIB}\ninactive_file {4 * GIB}",
            },
            5,
        ),
        (
            {"self": VERSION_1, "memory/memory.limit_in_bytes": 2**63 - 4096}
            | {"memory/slurm/job/memory.limit_in_bytes": 4 * GIB}
            | {"memory/slurm/job/memory.usage_in_bytes": 3 * GIB}
            | {"memory/slurm/job/memory.stat": f"total_inactive_file {GIB}"},
            2,
        ),
        ({"self": "0::/", "memory.max": GIB, "memory.current": 2 * GIB}, 0),
        (dict(SLURM_MEM_PER_NODE=16384), 15),
        (dict(SLURM_MEM_PER_NODE=0), 100),
        (dict(SLURM_MEM_PER_CPU=2048, SLURM_CPUS_ON_NODE=4), 7),
    ],
)
def test_free_memory_is_the_least_that_any_limit_leaves(settings, gibibytes, confine):
    confine(settings)
    assert limits.free_memory() == gibibytes * GIB


def test_a_grid_that_the_machine_could_hold_but_not_the_job_is_refused(confine):
    confine(dict(SLURM_MEM_PER_NODE=2048))
    with pytest.raises(js.ModelError, match=r"1\.0 GiB of memory is free.*store"):
        js.sweep(MODEL, dict(beta=np.arange(1e4), gamma=np.arange(1e4)))
    assert "1,073 MB of memory is free" in refusal("sweep zika --vary beta=0:1:10000 --vary d_v=0:1:10000")
