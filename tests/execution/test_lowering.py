"""The kernels lower for CUDA, and leave nothing there to the host or to a solver library."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseason as js
from benchmarks.gpu_check import GRIDS, kernels_of
from jaxseason._execution import executor
from jaxseason._tracing.layout import Layout


def for_cuda(function, *args):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


def foreign_calls(text):
    """Callbacks, LAPACK and cuSOLVER are all custom calls. So is asking for memory, which does not count."""
    return re.findall(r"custom_call @(?!AllocateBuffer)([\w.]+)", text) + re.findall(
        r"stablehlo\.(cholesky|triangular_\w+)", text
    )


def test_a_call_of_cusolver_would_be_seen():
    assert "solver" in foreign_calls(for_cuda(jnp.linalg.inv, np.eye(3)))[0]


@pytest.mark.parametrize("name", ["malaria_immunity", "malaria_thermal"])
def test_the_kernels_of_value_and_gradient_lower_for_cuda(name):
    signatures = kernels_of(lambda: js.sweep(js.catalogue.load(name), GRIDS[name], gradients="all"))
    assert {"_propagate", "period_map", "adjoint"} <= {
        signature.function.__name__ for signature in signatures
    }
    with jax.enable_x64(True):
        for signature in signatures:
            function, forms, _ = executor.flattened(signature._replace(layout=Layout.GPU))
            text = for_cuda(function, *(jax.ShapeDtypeStruct(*form) for form in forms))
            assert "f64" in text and "optimization_barrier" not in text and foreign_calls(text) == []
