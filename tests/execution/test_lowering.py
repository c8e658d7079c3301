"""The kernels lower for CUDA, and leave nothing there to the host or to a solver library."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseason as js
from benchmarks.gpu_check import GRIDS, kernels_of
from jaxseason._execution import executor
from jaxseason._tracing import binding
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


@pytest.mark.parametrize(
    "name", ["malaria_immunity", pytest.param("malaria_thermal", marks=pytest.mark.slow)]
)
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


@jax.custom_jvp
def mixed(x):
    return x[::-1]


mixed.defjvp(lambda xs, dxs: (mixed(*xs), np.eye(3, dtype=np.float32)[::-1] @ dxs[0]))


def in_float32(product):
    def field(t, y, p):
        new = p.beta * product(y.I.astype(np.float32))
        return dict(I=new - y.I), dict(I=new)

    return js.Model(field, dict(I=np.zeros(3)), "I", dict(beta=2.0), 1.0)


CONTACTS = np.arange(9, dtype=np.float32).reshape(3, 3)
PRODUCTS = dict(
    matrix=lambda x: CONTACTS @ x,
    convolution=lambda x: jnp.convolve(x, CONTACTS[0], "same"),
    loop=lambda x: jax.lax.fori_loop(0, 3, jax.jit(lambda _, x: CONTACTS @ x), x),
    derivative=mixed,
)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_users_product_is_not_left_to_tf32_and_its_model_stays_the_same(name, x64, monkeypatch):
    def read():
        system, inputs = binding.bind(in_float32(PRODUCTS[name]))
        slopes = jax.jacfwd(lambda x: system.rates(0.0, dict(I=x), inputs)[0]["I"])
        lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", for_cuda(slopes, jnp.ones(3)))
        return system.fingerprint, {"HIGHEST" in line for line in lines}

    with jax.enable_x64(x64):
        fingerprint, are_full = read()
        monkeypatch.setattr(binding, "has_rounded_product", lambda _: False)
        assert are_full == {True} and read() == (fingerprint, {False})
