"""`make demo`'s command, in a process of its own and with the compiler's usual options."""

import subprocess
import sys

import matplotlib.image
import numpy as np

import jaxseason as js
from benchmarks.equations import EQUATIONS
from benchmarks.references import exact_r0


def test_the_demo_agrees_with_scipy(tmp_path):
    axes = "--vary alpha_n=0.1:0.9:200 --vary d_v=0.03:0.12:200"
    arguments = f"sweep malaria_immunity:persistence {axes} -o demo.nc --plot demo.png".split()
    command = [sys.executable, "-m", "jaxseason", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "0 flagged" in done.stdout
    assert matplotlib.image.imread(tmp_path / "demo.png").shape[1] > 1000
    result, params = js.load(tmp_path / "demo.nc"), js.catalogue.load("malaria_immunity:persistence").params
    for i, j in [(0, 0), (199, 0), (0, 199), (77, 123)]:
        point = result.r0[i, j]
        values = params | dict(alpha_n=point.alpha_n.item(), d_v=point.d_v.item())
        np.testing.assert_allclose(point, exact_r0(EQUATIONS["malaria_immunity"], values), rtol=1e-6)
