"""The one model that the tests of stores, devices and clusters share, since each costs a compilation."""

import atexit
import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import jaxseason as js

with jax.enable_x64(True):
    WEIGHTS = jnp.array([0.1, 0.9])  # float32 cannot hold these


def field(t, y, p):
    new = p.beta * (WEIGHTS[0] + WEIGHTS[1] * (1 + jnp.cos(2 * jnp.pi * t)) ** 2) * y.I
    return dict(S=1 - y.S, I=new - p.gamma * y.I), dict(I=new)


MODEL = js.Model(field, dict(S=1.0, I=0.0), "I", dict(beta=1.0, gamma=1.0), 1.0, time_unit="year")
GRID = dict(beta=np.linspace(0.5, 4, 150), gamma=np.linspace(1, 9, 120))
EXACT = 1.45 * GRID["beta"][:, None] / GRID["gamma"]  # the mean of transmission over recovery

_CACHE = tempfile.TemporaryDirectory()
atexit.register(_CACHE.cleanup)
CACHE_SETTINGS = dict(
    JAX_COMPILATION_CACHE_DIR=os.environ.get("JAX_COMPILATION_CACHE_DIR", _CACHE.name),
    JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2",
)


@contextlib.contextmanager
def shared_cache():
    """Keep this process's compilations where `in_subprocess` finds them."""
    before = jax.config.jax_compilation_cache_dir
    try:
        _cache_in(CACHE_SETTINGS["JAX_COMPILATION_CACHE_DIR"])
        yield
    finally:
        _cache_in(before)


def _cache_in(folder):
    compilation_cache.set_cache_dir(folder)
    compilation_cache.reset_cache()


def in_subprocess(code, *args, **environment):
    prelude = "import sys, jaxseason as js\nfrom tiny_model import *\n"
    environment = os.environ | CACHE_SETTINGS | dict(PYTHONPATH=str(Path(__file__).parent)) | environment
    command = [sys.executable, "-c", prelude + code, *map(str, args)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
