"""The one model that the tests of stores, devices and clusters share, since each costs a compilation."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxseason as js

with jax.enable_x64(True):
    WEIGHTS = jnp.array([0.1, 0.9])  # float32 cannot hold these


def field(t, y, p):
    new = p.beta * (WEIGHTS[0] + WEIGHTS[1] * (1 + jnp.cos(2 * jnp.pi * t)) ** 2) * y.I
    return dict(S=1 - y.S, I=new - p.gamma * y.I), dict(I=new)


MODEL = js.Model(field, dict(S=1.0, I=0.0), "I", dict(beta=1.0, gamma=1.0), 1.0, time_unit="year")
GRID = dict(beta=np.linspace(0.5, 4, 150), gamma=np.linspace(1, 9, 120))
EXACT = 1.45 * GRID["beta"][:, None] / GRID["gamma"]  # the mean of transmission over recovery


def in_subprocess(code, *args, **environment):
    prelude = "import sys, jaxseason as js\nfrom tiny_model import *\n"
    environment = os.environ | dict(PYTHONPATH=str(Path(__file__).parent)) | environment
    command = [sys.executable, "-c", prelude + code, *map(str, args)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
