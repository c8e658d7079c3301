"""A call compiles only what it needs, and only once."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxseason as js
from jaxseason._execution import executor, limits


def field(t, y, p):
    new = p.beta * (1 + p.eps * jnp.cos(2 * jnp.pi * t)) * y.S * y.I
    return dict(S=p.births * (1.25 + jnp.sin(2 * jnp.pi * t)) - y.S, I=new - p.gamma * y.I), dict(I=new)


MODEL = js.Model(field, dict(S=1.0, I=0.0), "I", dict(beta=2.0, eps=0.3, gamma=1.5, births=1.0), 1.0)


@pytest.fixture
def compiled_by(caplog):
    """The names of all that JAX itself says that it compiles, whoever asks."""

    def names(work):
        caplog.clear()
        with jax.log_compiles():
            work()
        found = [text.split()[1][4:-1] for text in caplog.messages if text.startswith("Compiling jit(")]
        # Single operations, on which JAX spends no time to speak of, do not count.
        return sorted(
            name for name in found if not hasattr(jax.lax, name) and name not in ("<lambda>", "stage")
        )

    return names


def grid(side, *names):
    return {name: np.linspace(0.2, 0.9, side) for name in names}


def test_what_each_call_compiles(compiled_by, monkeypatch):
    # Earlier tests may have left so many kernels that all would be let go in the middle of this one.
    monkeypatch.setattr(executor, "mappings_run_short", lambda: False)
    assert compiled_by(lambda: js.r0(MODEL)) == ["_probe", "_propagate", "_search", "averages", "period_map"]
    assert not compiled_by(lambda: js.r0(MODEL.replace(), dict(beta=5.0, births=3.0), rtol=1e-9))
    assert not compiled_by(lambda: (js.growth_rate(MODEL), js.r0_averaged(MODEL), js.monodromy(MODEL)))
    assert compiled_by(lambda: js.elasticities(MODEL)) == ["adjoint", "through_set_up"]

    # Neither the breakpoints nor the orbit depend on these two.
    assert compiled_by(lambda: js.sweep(MODEL, grid(5, "beta", "gamma"))) == [
        "_probe",
        "_propagate",
        "averages",
    ]
    for side, options in [
        (1, {}),
        (90, {}),
        (33, dict(rtol=1e-9)),
        (7, dict(growth_rate=True)),
    ]:
        assert not compiled_by(lambda: js.sweep(MODEL, grid(side, "beta", "gamma"), dict(eps=0.7), **options))  # noqa: B023
    assert compiled_by(lambda: js.sweep(MODEL, grid(5, "beta", "gamma"), averaged=True)) == [
        "unwatched_averages"
    ]
    assert compiled_by(lambda: js.sweep(MODEL, grid(5, "births"))) == [
        "_probe",
        "_propagate",
        "averages",
        "period_map",
    ]


def test_kernels_are_let_go_before_the_process_runs_out_of_mappings(compiled_by, monkeypatch, tmp_path):
    """Some fifty swept models would otherwise abort the interpreter."""
    if not limits._MAPPINGS.exists():
        pytest.skip("only Linux has this limit")
    value, limit = js.r0(MODEL), tmp_path / "max_map_count"
    monkeypatch.setattr(limits, "_MOST_MAPPINGS", limit)
    monkeypatch.setattr(executor, "_FEWEST_FORGOTTEN", executor._compile.cache_info().currsize)
    limit.write_text(f"{10**7}\n")
    js.sweep(MODEL, grid(2, "beta"), block=2)
    assert not compiled_by(lambda: js.r0(MODEL))
    monkeypatch.setattr(executor, "_FEWEST_FORGOTTEN", executor._compile.cache_info().currsize)
    limit.write_text("100\n")
    js.sweep(MODEL, grid(2, "beta"), block=3)
    assert "_propagate" in compiled_by(lambda: js.r0(MODEL))
    assert js.r0(MODEL) == value


@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_if_tracing_fails(enabled, monkeypatch):
    def failing(*_):
        during.append(gc.isenabled())
        raise KeyboardInterrupt

    during = []
    monkeypatch.setattr(executor, "lower", failing)
    model = js.Model(lambda t, y, p: (dict(I=y.I), dict(I=p.b * y.I)), dict(I=0.0), ["I"], dict(b=2.0), 1.0)
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(KeyboardInterrupt):
            js.r0(model)
        assert during == [False] and gc.isenabled() == enabled
    finally:
        gc.enable()
