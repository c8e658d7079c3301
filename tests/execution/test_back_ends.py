"""The device's back end gives the host's values and statuses, and leaves the host little to do."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from tiny_model import in_subprocess

import jaxseason as js
from benchmarks.gpu_check import kernels_of
from jaxseason import Status
from jaxseason._execution import executor
from jaxseason._execution.resident import choice
from jaxseason._execution.resident.choice import Stint
from jaxseason._execution.resident.station import Station
from jaxseason._execution.resident.work import ResidentWork
from jaxseason._tracing.layout import Layout

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::jaxseason.ModelWarning")


def plain(t, y, p):
    """R0 is beta over gamma."""
    new = p.beta * (1 + 0.5 * jnp.cos(2 * jnp.pi * t)) * y.I
    return dict(I=new - p.gamma * y.I), dict(I=new)


PLAIN = js.Model(plain, dict(I=0.0), "I", dict(beta=2.0, gamma=1.5), 1.0)
GRID = dict(beta=np.linspace(1, 3, 240), gamma=np.linspace(1, 2, 300))


def scattered(grid, count=3000):
    random = np.random.default_rng(0)
    return pd.DataFrame({name: random.choice(axis, count) for name, axis in grid.items()})


@pytest.fixture
def on_device(monkeypatch):
    """Keeps these stints there at any size. Gives the points that programs finish, by the way."""

    def keep(*stints):
        for stint in stints:
            monkeypatch.setitem(choice.FEWEST_POINTS, stint, (0.1, 0.1))
        return finished

    def counting(work, station, way, *rest):
        points = fetch(work, station, way, *rest)
        finished[way] += len(points)
        return points

    finished, fetch = collections.Counter(), ResidentWork.fetch
    monkeypatch.setattr(ResidentWork, "fetch", counting)
    return keep


def assert_same(found, wanted, rtol=1e-6):
    np.testing.assert_array_equal(found.status, wanted.status)
    for name in {"r0", "r0_averaged", "growth_rate"} & set(wanted):
        np.testing.assert_allclose(
            found[name], wanted[name], rtol=2 * rtol, atol=rtol / 5 * (name == "growth_rate")
        )
    assert np.nanmax(found.error) <= rtol
    if "elasticity" in wanted:
        np.testing.assert_allclose(found.elasticity, wanted.elasticity, rtol=30 * rtol, atol=30 * rtol)


def test_a_grid_and_its_gradients_meet_the_closed_form_and_bad_points_are_flagged(on_device):
    grid = GRID | dict(beta=np.linspace(-0.1, 3, 240))
    wanted, finished = js.sweep(PLAIN, grid, gradients="all"), on_device(Stint.NEIGHBOURS)
    found = js.sweep(PLAIN, grid, gradients="all")
    assert finished["from neighbours"] > 0.8 * found.r0.size
    assert_same(found, wanted)
    assert ((found.status == Status.NEGATIVE_INFECTION) == (found.beta < 0)).all()
    good = found.sel(beta=slice(0, None))
    assert (abs(good.r0 * good.gamma / good.beta - 1) <= good.error).all()
    assert abs(good.elasticity - [1, -1]).max() < 1e-5


def test_launches_and_waits_count_spans_and_few_bytes_cross_for_each_point(on_device, monkeypatch):
    def traffic(side):
        seen.clear()
        js.sweep(PLAIN, dict(beta=np.linspace(1, 3, side), gamma=np.linspace(1, 2, side)), gradients="all")
        return collections.Counter(seen)

    def watch(owner, name, real):
        def watched(*args):
            seen[name] += 1
            found = real(*args)
            arrays = jax.tree.leaves(args[1] if owner is Station else ())
            seen[f"{name} bytes"] += sum(
                x.nbytes for x in arrays if name == "download" or type(x) is np.ndarray
            )
            return found

        monkeypatch.setattr(owner, name, watched)

    seen = collections.Counter()
    on_device(Stint.NEIGHBOURS)
    for owner, name in [(Station, "upload"), (Station, "download"), (executor, "compiled")]:
        watch(owner, name, getattr(owner, name))
    more, points = traffic(600) - traffic(300), 600**2 - 300**2
    spans = points / 2**13
    assert spans / 2 < more["download"] < 1.5 * spans and more["compiled"] < 4 * spans
    # Up go a point's number and whether it counts. Down come four floats, and ten bytes of flags.
    assert 5 <= more["upload bytes"] / points < 12 and 36 < more["download bytes"] / points < 50


def test_a_resumed_store_has_the_digits_of_an_unbroken_one(on_device, tmp_path):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    def run(name, **options):
        return js.sweep(PLAIN, GRID, gradients="all", store=tmp_path / name, **options)

    finished = on_device(Stint.NEIGHBOURS)
    with pytest.raises(KeyboardInterrupt):
        run("broken.zarr", progress=interrupt)
    assert 0 < js.load(tmp_path / "broken.zarr").r0.count() < 240 * 300
    assert run("broken.zarr").equals(run("whole.zarr")) and finished["from neighbours"] > 240 * 300


def test_the_host_takes_over_where_a_program_finds_too_little_memory(on_device, monkeypatch):
    def fail(*_):
        failures.append(True)
        raise ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")

    failures = []
    on_device(Stint.NEIGHBOURS)
    monkeypatch.setattr(Station, "on_points", fail)
    found = js.sweep(PLAIN, GRID, gradients="all")
    assert failures and abs(found.r0 * found.gamma / found.beta - 1).max() < 1e-6


def test_scattered_points_in_a_gpu_s_layout(on_device, request):
    table = scattered(dict(beta=np.linspace(-0.1, 3, 99), gamma=[*np.geomspace(0.5, 30, 99), np.nan, 0.0]))
    wanted, found = js.sweep(PLAIN, table), []
    request.getfixturevalue("gpu_layout")
    finished = on_device(Stint.COLD_START)
    kernels = kernels_of(lambda: found.append(js.sweep(PLAIN, table, block=64)))
    assert {x.layout for x in kernels if x.program} == {Layout.GPU} and finished["first pass"] == len(table)
    assert set(wanted.status.values) == {
        Status.OK,
        Status.MISSING_INPUT,
        Status.NEGATIVE_INFECTION,
        Status.NO_WAY_OUT,
    }
    assert_same(found[0], wanted)


def test_small_jobs_compile_no_program():
    assert not any(x.program for x in kernels_of(lambda: js.sweep(PLAIN, GRID, gradients="all")))


def test_a_misspelt_back_end_is_named(monkeypatch):
    monkeypatch.setenv("JAXSEASON_BACK_END", "gpu")
    with pytest.raises(js.ModelError, match="JAXSEASON_BACK_END 'gpu'"):
        js.sweep(PLAIN, GRID)


def rivals(t, y, p):
    """Hosts with an Allee effect, and two strains."""
    hosts = (2 + jnp.sin(2 * jnp.pi * t)) * y.N * (y.N - p.b * 0.255) * (1 - y.N)
    first, second = 2 * p.a * (1 + 0.6 * jnp.cos(2 * jnp.pi * t)) * y.N * y.I, 0.8 * y.N * y.J
    return dict(N=hosts, E=first - 3 * y.E, I=3 * y.E - y.I, J=second - y.J), dict(E=first, J=second)


def term(t, y, p):
    """Each point has its own breakpoints, and its hosts rest."""
    new = jnp.where((t - 0.3 * p.b) % 1.0 < 0.4, 6 * p.a, 1.0) * y.S * y.I
    return dict(S=y.S * (1 - y.S / p.b) - new, I=new - 2 * y.I), dict(I=new)


def flood(t, y, p):
    """Transmission jumps while the water is high, which it is only for the larger b."""
    new = p.a * jnp.where(y.W > 2.1, 3.0, 1.0) * y.I
    return dict(W=5 * (p.b * (1 + 0.15 * jnp.cos(2 * jnp.pi * t)) - y.W), I=new - y.I), dict(I=new)


def births(t, y, p):
    new = 4 * p.a * (1 + 0.3 * p.b * jnp.cos(2 * jnp.pi * t)) * y.S * y.I
    return dict(S=2 * (1 - y.S) - new, I=new - 3 * y.I), dict(I=new)


def strains(t, y, p):
    first, second = p.b * 0.8 * y.S * y.I, p.a * (1 + 0.5 * jnp.cos(2 * jnp.pi * t)) * y.S * y.J
    return dict(S=1 - y.S - first - second, I=first - y.I, J=second - y.J), dict(I=first, J=second)


def model_of(field, infected, pulses=(), **state):
    return js.Model(field, state, list(infected), dict(a=1.0, b=1.0), 1.0, pulses=pulses)


VACCINATION = js.Pulse(0.25, lambda y, p: dict(S=0.6 * y.S))
KINDS = dict(
    rivals=(lambda: model_of(rivals, "EIJ", N=0.5, E=0.0, I=0.0, J=0.0), {}),
    own_times=(lambda: model_of(term, "I", S=0.5, I=0.0), dict(averaged=True, growth_rate=True)),
    features=(lambda: model_of(flood, "I", W=1.0, I=0.0), {}),
    pulses=(lambda: model_of(births, "I", [VACCINATION], S=1.0, I=0.0), dict(gradients="all")),
    resident=(lambda: js.invading(model_of(strains, "IJ", S=0.9, I=0.1, J=0.0), "J"), {}),
    float32=(lambda: model_of(births, "I", S=1.0, I=0.0), dict(precision="float32", rtol=1e-4)),
)
AXES = dict(a=np.linspace(1, 2, 110), b=np.linspace(1, 2, 70))


@slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", ["from neighbours", "first pass"])
def test_every_kind_of_model(kind, way, on_device):
    (build, options), is_grid = KINDS[kind], way == "from neighbours"
    model, points = build(), AXES if is_grid else scattered(AXES)
    wanted = js.sweep(model, points, **options)
    finished = on_device(Stint.NEIGHBOURS if is_grid else Stint.COLD_START)
    assert_same(js.sweep(model, points, **options), wanted, options.get("rtol", 1e-6))
    assert finished[way] > (0.3 if is_grid else 0.8) * wanted.r0.size


@slow
def test_the_second_pass(on_device):
    table = scattered(dict(beta=np.linspace(1e5, 3e5, 50), gamma=np.linspace(1e5, 2e5, 50)), 200)
    finished = on_device(Stint.COLD_START, Stint.SECOND_PASS)
    found = js.sweep(PLAIN, table)
    assert finished["second pass"] == len(table)
    np.testing.assert_allclose(found.r0, table.beta / table.gamma, rtol=1e-6)


@slow
def test_three_axes_in_a_gpu_s_layout(on_device, gpu_layout):
    model = js.catalogue.load("malaria_immunity", "persistence")
    grid = dict(alpha_n=np.linspace(0.1, 0.9, 60), a=[1.3, 1.5, 1.4], d_v=np.linspace(0.03, 0.12, 120))
    wanted, finished = js.sweep(model, grid, block=2048), on_device(Stint.NEIGHBOURS)
    assert_same(js.sweep(model, grid, block=2048), wanted)
    assert finished["from neighbours"] > 0.9 * wanted.r0.size


ON_THREE_DEVICES = """
from jaxseason._execution.resident.station import Station
download, used = Station.download, set()

def watched(station, tree, count):
    used.update(jax.tree.leaves(tree)[0].devices())
    return download(station, tree, count)

Station.download = watched
print(float(abs(js.sweep(MODEL, GRID, device="cpu").r0 / EXACT - 1).max()) < 1e-6, len(used))
"""


@slow
def test_programs_run_on_every_device():
    process = in_subprocess(ON_THREE_DEVICES, JAX_NUM_CPU_DEVICES="3", JAXSEASON_BACK_END="device")
    assert process.stdout == "True 3\n", process.stderr
