"""Tiles on several threads."""

import threading
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxseason as js
from jaxseason._execution import engine
from jaxseason._execution.threads import in_threads, stop_if_cancelled

DEVICES = ["one", "other"]


def field(t, y, p):
    """R0 is beta over gamma, whatever the pace."""
    new = p.pace * p.beta * y.I
    return dict(I=new - p.pace * p.gamma * y.I), dict(I=new)


MODEL = js.Model(field, dict(I=0.0), "I", dict(beta=2.0, gamma=1.5, pace=1.0), 1.0)


@pytest.fixture
def four_cores(monkeypatch):
    """Gives the tiles that a sweep shares out, and then its groups of hard points."""
    shared_out = []

    def noting(function, tiles, *args):
        shared_out.append(tiles)
        in_threads(function, tiles, *args)

    monkeypatch.setattr(engine, "workers", lambda _: jax.local_devices(backend="cpu")[:1] * 4)
    monkeypatch.setattr(engine, "in_threads", noting)
    return shared_out


@pytest.mark.parametrize(
    ("side", "shuffled", "pace", "tiles"),
    [
        (20, False, 1.0, 1),
        (100, False, 1.0, 1),
        (100, True, 1.0, 1),
        (100, True, 1e3, 4),
        (50, True, 1e3, 2),
        (50, False, 1e3, 1),
        (33, True, 1e3, 2),
        (182, False, 1.0, 1),
        (182, False, 1e3, 2),
    ],
)
def test_points_are_split_only_where_each_tile_has_work_enough(side, shuffled, pace, tiles, four_cores):
    grid = dict(beta=np.linspace(0, 3, side), gamma=np.linspace(1, 2, side))
    beta, gamma = (x.ravel() for x in np.meshgrid(*grid.values(), indexing="ij"))
    if shuffled:
        beta = np.random.default_rng(0).permutation(beta)
    found = js.sweep(MODEL, pd.DataFrame(dict(beta=beta, gamma=gamma)) if shuffled else grid, dict(pace=pace))
    assert len(four_cores[0]) == tiles
    np.testing.assert_allclose(found.r0.values.ravel(), beta / gamma, rtol=1e-6)


def test_the_hard_points_of_one_tile_are_shared_out_and_come_back_in_their_places(four_cores):
    beta, ticks = np.linspace(1, 3, 140), []
    grid = dict(beta=beta, pace=[1e5, 1.0])
    found = js.sweep(MODEL, grid, progress=lambda *counts: ticks.append(counts))
    assert [len(parts) for parts in four_cores] == [1, 3]
    np.testing.assert_allclose(found.r0, np.stack([beta / 1.5] * 2, 1), rtol=1e-6)
    assert ticks[-1] == (280, 280)


def test_later_runs_use_the_same_threads_and_so_the_same_heaps():
    both, seen = threading.Barrier(2), set()

    def tile(*_):
        both.wait(10)
        seen.add(threading.current_thread())

    for _ in range(3):
        in_threads(tile, [0, 1], DEVICES, print)
    assert len(seen) == 2


def test_an_error_stops_the_other_tiles_before_it_is_raised_and_spoils_no_later_run():
    both, running, done = threading.Barrier(2), set(), []

    def tile(_, number, __):
        running.add(number)
        try:
            if number < 2:
                both.wait(10)
            if number == 0:
                raise ValueError("first")
            for _ in range(1000):
                time.sleep(0.01)
                stop_if_cancelled()
            done.append(number)
        finally:
            running.remove(number)

    with pytest.raises(ValueError, match="first"):
        in_threads(tile, list(range(6)), DEVICES, print)
    assert not running and not done
    in_threads(lambda _, number, __: stop_if_cancelled() or done.append(number), [0, 1], DEVICES, print)
    assert sorted(done) == [0, 1]
