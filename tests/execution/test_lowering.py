"""The first pass lowers for CUDA, and leaves nothing there to the host or to a solver library."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseason as js
from benchmarks.cases import CASES
from jaxseason._execution import engine, job, widths
from jaxseason._floquet.blocks import in_blocks
from jaxseason._floquet.passes import first_pass

GRIDS = {case.model_name.partition(":")[0]: case.grid(2) for case in CASES.values()}


class Lowered(Exception):
    pass


def for_cuda(function, *args):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


def foreign_calls(text):
    """Callbacks, LAPACK and cuSOLVER are all custom calls."""
    return re.findall(r"custom_call @([\w.]+)", text) + re.findall(
        r"stablehlo\.(cholesky|triangular_\w+)", text
    )


def test_a_call_of_cusolver_would_be_seen():
    assert "solver" in foreign_calls(for_cuda(jnp.linalg.inv, np.eye(3)))[0]


@pytest.mark.parametrize("name", js.catalogue.names())
def test_the_kernel_of_value_and_gradient_lowers_for_cuda(name, monkeypatch):
    """It holds all of the kernel of the value alone, which therefore lowers too."""

    def lower(kernel, layout, width, device, args):
        assert kernel is first_pass and layout.wrt
        raise Lowered(for_cuda(lambda *args: in_blocks(kernel, layout, width, *args), *args))

    for module in (engine, job):
        monkeypatch.setattr(module, "block_widths", lambda system, *_: widths.block_widths(system, "gpu"))
    monkeypatch.setattr(engine, "_BLOCKS_A_CALL", 1)
    monkeypatch.setattr(engine, "compiled", lower)
    with pytest.raises(Lowered) as lowered:
        js.sweep(js.catalogue.load(name), GRIDS[name], gradients="all")
    text = lowered.value.args[0]
    assert "stablehlo.while" in text and "f64" in text and foreign_calls(text) == []
