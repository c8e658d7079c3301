"""`js.symbolic`, against closed forms and against the engine's own F and V."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from command_line import refusal, run
from delayed_models import LATENCY
from latex2mathml.converter import convert

import jaxseason as js
from jaxseason._floquet import linearised
from jaxseason._symbolic import formulas
from jaxseason._tracing.binding import bind
from manual import equations


def model_of(field, state, infected, **params):
    return js.Model(field, state, infected, params, 365)


def at(formula, values):
    exact = {sympy.Symbol(name): sympy.Float(float(x), 30) for name, x in values.items() if x is not None}
    return np.array(formula.xreplace(exact).evalf(), float)


def by_entry(system, values):
    pairs = ((system.names.entries(name, np.shape(x)), np.ravel(x)) for name, x in values.items())
    return {label: entry for labels, entries in pairs for label, entry in zip(labels, entries, strict=True)}


def assert_equals_the_engine(model, found, times, seed=0):
    """At random parameters and populations."""
    rng = np.random.default_rng(seed)
    for t in times:
        params = {
            name: x * rng.uniform(0.8, 1.2, np.shape(x)) for name, x in model.params.items() if x is not None
        }
        with jax.enable_x64(True):
            system, inputs = bind(model, params)
            y = {name: rng.uniform(1, 9, shape) for name, shape in system.shapes.items()}
            free = {name: y[name] for name in system.uninfected}
            rates = by_entry(system, system.rates(t, y, inputs)[0])
            columns = [
                linearised.infected_change(
                    system, inputs, t, free, linearised.parted(system, system.infected, jnp.asarray(x))
                )
                for x in np.eye(len(found.infected))
            ]
        net, F = (
            np.transpose([[by_entry(system, x[k])[n] for n in found.infected] for x in columns])
            for k in (0, 1)
        )
        values = by_entry(system, params | y) | dict(t=t)
        for name, rate in found.rates.items():
            assert at(rate, values) == pytest.approx(rates[name], rel=1e-10, abs=1e-12)
        np.testing.assert_allclose(at(found.F, values), F, rtol=1e-10)
        np.testing.assert_allclose(at(found.V, values), F - net, rtol=1e-10, atol=1e-14)
        if found.frozen_r0 is not None:
            radius = abs(np.linalg.eigvals(F @ np.linalg.inv(F - net))).max()
            assert at(found.frozen_r0, values) == pytest.approx(radius, rel=1e-9)


@pytest.mark.parametrize("name", js.catalogue.names())
def test_the_catalogue(name):
    model = js.catalogue.load(name, "ecuador_spraying" if name == "zika" else None)
    found = js.symbolic(model)
    assert found.frozen_r0 is not None
    assert_equals_the_engine(model, found, [3.0, 100.0, 290.0])
    assert all(convert(r"\begin{split}" + x.aligned + r"\end{split}") for x in found._paragraphs)


@pytest.mark.slow
@pytest.mark.parametrize("name", js.catalogue.names())
def test_the_formula_is_the_frozen_r0(name):
    model, t = js.catalogue.load(name), 2.0 if name != "lassa" else 300.0
    frozen = model.replace(field=lambda _, y, p: model.field(t, y, p), jumps=())
    rest = js.disease_free(frozen, rtol=1e-9).isel(time=0)
    values = dict(model.params) | {name: x.item() for name, x in rest.items()} | dict(t=t)
    wanted = js.frozen_r0(model, [t])["r0"].item()
    assert wanted > 0 and at(js.symbolic(model).frozen_r0, values) == pytest.approx(wanted, rel=2e-6)


def test_the_catalogue_s_page_holds_today_s_formulas():
    page = equations.PAGE.read_text("utf-8")
    assert page.count("<!-- js.symbolic") == len(js.catalogue.names()) and equations.renewed(page) == page


def test_seir_has_the_textbook_formula_and_a_forcing_stays_a_function():
    def field(t, y, p):
        new = p.beta(t) * y.S * y.I
        rates = dict(S=p.mu - new - p.mu * y.S, E=new - (p.sigma + p.mu) * y.E)
        return rates | dict(I=p.sigma * y.E - (p.gamma + p.mu) * y.I), dict(E=new)

    params = dict(beta=js.forcing.Harmonics(0.3, 0.1), mu=1e-4, sigma=0.2, gamma=0.1)
    found = js.symbolic(model_of(field, dict(S=1.0, E=0.0, I=0.0), ["E", "I"], **params))
    t, S, mu, sigma, gamma = sympy.symbols("t S mu sigma gamma")
    beta = sympy.Function("beta")(t)
    assert sympy.Matrix([[0, beta * S], [0, 0]]) == found.F
    assert sympy.Matrix([[sigma + mu, 0], [-sigma, gamma + mu]]) == found.V
    assert (found.next_generation - found.F * found.V.inv()).expand().applyfunc(sympy.cancel).is_zero_matrix
    assert found.frozen_r0 == beta * S * sigma / ((sigma + mu) * (gamma + mu))
    assert r"\beta(t)" in found.latex() and "It is not the seasonal $R_0$" in found._repr_markdown_()


def groups(count, mixing, **params):
    def field(t, y, p):
        new = mixing(p) @ y.I
        return dict(I=new - p.gamma * y.I), dict(I=new)

    return model_of(field, dict(I=np.zeros(count)), ["I"], gamma=0.5, **params)


@pytest.mark.parametrize(
    "model",
    [
        groups(2, lambda p: p.contacts, contacts=np.ones((2, 2))),
        groups(3, lambda p: jnp.outer(p.a, p.c), a=np.ones(3), c=np.ones(3)),
        groups(3, lambda p: p.near * (1 - np.eye(3)) + p.home * np.eye(3), near=1.0, home=2.0),
        groups(3, lambda p: p.a * np.roll(np.eye(3), 1, 0), a=np.ones(3)),
        groups(3, lambda p: jnp.diag(p.a), a=np.ones(3)),
    ],
    ids=["two", "proportionate", "symmetric", "ring", "apart"],
)
def test_arrays_whose_polynomial_factors_have_a_closed_form(model):
    found = js.symbolic(model)
    assert found.frozen_r0 is not None
    assert_equals_the_engine(model, found, [0.0, 1.0])


def test_three_groups_that_mix_freely_have_only_a_polynomial():
    found = js.symbolic(groups(3, lambda p: p.c, c=np.ones((3, 3))))
    contacts = np.random.default_rng(0).uniform(size=(3, 3))
    values = {f"c[{i},{j}]": x for (i, j), x in np.ndenumerate(contacts)} | dict(gamma=0.5)
    coefficients = [at(x, values) for x in sympy.Poly(found.polynomial, sympy.Symbol("lambda")).all_coeffs()]
    assert found.frozen_r0 is None and "largest root" in found.latex()
    np.testing.assert_allclose(coefficients, np.poly(contacts / 0.5))


def test_many_groups_that_travel_keep_their_inverse_unevaluated():
    def field(t, y, p):
        return dict(I=(p.beta - 3) * y.I + jnp.roll(y.I, 1)), dict(I=p.beta * y.I)

    model = model_of(field, dict(I=np.zeros(6)), ["I"], beta=np.ones(6))
    found = js.symbolic(model)
    assert found.frozen_r0 is None and found.next_generation.has(sympy.Inverse)
    assert_equals_the_engine(model, found, [0.0])


def test_choices_tables_and_guards():
    def field(t, y, p):
        month = p.table[(t % 365 // 122).astype(int)]
        term = jnp.where((t % 365 > 50) & ~(t % 365 > 200), 1.0, jnp.abs(jnp.sin(t)))
        share = jnp.where(y.I.sum() > 0, jnp.clip(p.beta * y.I, 0, 5), 0.0)
        new = month * term * jax.nn.softplus(p.beta) * (1 - jnp.exp(-share)) * y.S
        older = jnp.zeros(2).at[1].add(0.1 * y.I[0]).at[0].set(-0.1 * y.I[0])
        return dict(S=-jnp.cumsum(new)[-1], I=new - y.I + older), dict(I=new)

    model = model_of(field, dict(S=1.0, I=np.zeros(2)), ["I"], beta=0.3, table=np.array([1.0, 2.0, 3.0]))
    found = js.symbolic(model)
    assert found.F.has(sympy.Piecewise)
    assert_equals_the_engine(model, found, [10.0, 130.0, 300.0, -20.0])


def test_what_has_no_formula_is_refused_with_its_line(monkeypatch):
    def field(t, y, p):
        new = jnp.sort(p.rates)[0] * y.I
        return dict(I=new - y.I), dict(I=new)

    with pytest.raises(js.ModelError, match=r"test_formulas.py:\d+ \(`new = jnp.sort.*`sort`"):
        js.symbolic(model_of(field, dict(I=0.0), ["I"], rates=np.ones(2)))
    with pytest.raises(js.ModelError, match=r"reads the past at .*delayed_models.py:\d+"):
        js.symbolic(LATENCY)
    with pytest.raises(js.ModelError, match="no finite derivative by I"):
        js.symbolic(model_of(lambda t, y, p: (dict(I=-y.I), dict(I=jnp.sqrt(y.I))), dict(I=0.0), ["I"]))
    with pytest.raises(js.ModelError, match="up to 100"):
        js.symbolic(groups(101, lambda p: np.eye(101)))
    monkeypatch.setattr(formulas, "_MOST_SECONDS", 0)
    with pytest.raises(js.ModelError, match="took over 0 seconds"):
        js.symbolic(js.catalogue.load("zika"))


def test_the_command_and_names_that_latex_would_misread(tmp_path):
    (tmp_path / "odd.py").write_text(
        "import numpy as np, jaxseason as js\n"
        "field = lambda t, y, p: (dict(I=(p['100%_sure'] - p['γ']) * y.I), dict(I=p['100%_sure'] * y.I))\n"
        "model = js.Model(field, dict(I=np.zeros(2)), ['I'], {'100%_sure': 1.0, 'γ': 2.0}, 1,\n"
        "    dims=dict(I='age'), coords=dict(age=['<5 & $', r'\\old}']))",
        "utf-8",
    )
    assert "frozen R0 = " in run("symbolic", tmp_path / "odd.py", "-o", tmp_path / "odd.tex").out
    text = (tmp_path / "odd.tex").read_text("utf-8")
    assert r"\text{100\% sure}" in text and r"\gamma" in text and r"\old" not in text
    assert ".tex" in refusal("symbolic zika -o", tmp_path / "zika.txt")
    if shutil.which("pdflatex"):
        paper = r"\documentclass{article}\usepackage{amsmath}\begin{document}\input{odd}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", paper], cwd=tmp_path, check=True, capture_output=True)
