import math

import numpy as np
import pytest
from hard_models import SIR, sir_rates

import jaxseason as js


def with_new_infection(new):
    return SIR.replace(field=lambda t, y, p: sir_rates(new(t, y, p), y, p))


def returning(rates, new):
    return SIR.replace(field=lambda t, y, p: (rates, new))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: js.r0(SIR, dict(bta=1.0)), "Unknown parameter 'bta'. Did you mean 'beta'"),
        (lambda: js.r0(SIR, dict(beta="high")), "must be a real number"),
        (lambda: js.r0(SIR, [0.3]), "params must be a dict"),
        (lambda: js.r0("zika"), "js.catalogue.load"),
        (lambda: js.r0(SIR, rtol=0), "rtol must be"),
        (lambda: SIR.replace(infected=["i"]), "Unknown compartment 'i'. Did you mean 'I'"),
        (lambda: SIR.replace(period="yaer"), "Did you mean 'year'"),
        (lambda: js.r0(with_new_infection(lambda t, y, p: p.betta * y.I)), "Did you mean 'beta'"),
        (lambda: js.r0(with_new_infection(lambda t, y, p: y.E)), "Unknown compartment 'E'"),
        (lambda: js.r0(with_new_infection(lambda t, y, p: np.cos(t) * y.I)), "test_model_errors.*jax.numpy"),
        (lambda: js.r0(with_new_infection(lambda t, y, p: math.cos(t) * y.I)), "jax.numpy"),
        (lambda: js.r0(with_new_infection(lambda t, y, p: y.I if t < 100 else 0)), "jnp.where"),
        (lambda: js.r0(returning(dict(S=0, I=0), {})), "missing R"),
        (lambda: js.r0(returning(dict(S=0, I=np.ones(2), R=0), {})), r"'I' has shape \(2,\)"),
        (lambda: js.r0(returning(dict(S=0, I=0, R=0), dict(R=1))), "not listed as infected"),
        (lambda: js.r0(SIR.replace(field=lambda t, y, p: dict(S=0, I=0, R=0))), "two dicts"),
        (lambda: js.sweep(SIR, dict(gama=[1.0])), "Did you mean 'gamma'"),
        (lambda: js.sweep(SIR, dict(beta=[1.0]), gradients=["gama"]), "Did you mean 'gamma'"),
        (lambda: js.sweep(SIR, dict.fromkeys(["beta", "eps", "gamma"], np.arange(1e4))), "1,000,000,000,000"),
    ],
)
def test_the_error_names_the_cause(attempt, message):
    with pytest.raises(js.ModelError, match=message):
        attempt()


def test_a_parameter_named_like_a_result_is_not_overwritten():
    model = js.Model(lambda t, y, p: sir_rates(p.r0 * y.I, y, p), SIR.state, "I", dict(r0=2, gamma=1), 1.0)
    with pytest.raises(js.ModelError, match=r"'r0'.*Rename"):
        js.sweep(model, dict(r0=[1.0, 2.0]))
