"""What `js.symbolic` gives."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import sympy

from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._symbolic import printing
from jaxseason._symbolic.deadline import OutOfTime, deadline
from jaxseason._symbolic.linearisation import in_full, infection_and_transfer
from jaxseason._symbolic.radius import Radius, inverse, spectral_radius
from jaxseason._symbolic.reading import Equations, read_equations
from jaxseason._symbolic.translation import Definitions
from jaxseason._tracing.binding import bind

_MOST_ENTRIES, _MOST_SECONDS = 100, 60
_SHORT_FORMULA = 25  # operations. A longer one is printed in terms of the entries of K
_FROZEN = (
    "This is the frozen {number}: its value if every coefficient stayed for ever as it is at the time $t$, "
    "with the uninfected at their equilibrium. It is not the seasonal {number}, and does not tell whether "
    "the disease persists under the seasons. That one has no formula. It is the $\\lambda$ at which the "
    "monodromy matrix of $x' = (\\mathbf{{F}}(t)/\\lambda - \\mathbf{{V}}(t))\\,x$ has a spectral radius of "
    "1."
)


class Row(NamedTuple):
    """One equation."""

    name: str
    typeset_name: str
    value: sympy.Basic


class Paragraph(NamedTuple):
    words: str  # in LaTeX
    title: str  # in plain text
    rows: list[Row]

    @property
    def aligned(self) -> str:
        def lines(row: Row) -> Iterable[str]:
            return [printing.latex(row.value)] if row.value.is_Matrix else printing.latex_lines(row.value)

        return " \\\\\n".join(
            f"{row.typeset_name} &= " + " \\\\\n&\\quad ".join(lines(row)) for row in self.rows
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formulas:
    """In F, V and all that follows from them, an uninfected compartment stands for its value without disease.

    Attributes:
        rates: The name of each entry of the state → its rate.
        infected: The names along the rows and columns of the matrices.
        F: The new infections in each row, by one infected of each column.
        V: All other flows, likewise. It leaves out pulses.
        next_generation: F V⁻¹. The inverse is left unevaluated if over four entries flow into each other.
        frozen_r0: Its spectral radius, which is not the seasonal R0. None if it has no closed form.
        polynomial: That of which the frozen R0 is the largest root, in the symbol `lambda`.
    """

    rates: dict[str, sympy.Expr]
    infected: tuple[str, ...]
    F: sympy.ImmutableMatrix
    V: sympy.ImmutableMatrix
    next_generation: sympy.MatrixExpr
    frozen_r0: sympy.Expr | None
    polynomial: sympy.Expr
    _paragraphs: tuple[Paragraph, ...]
    _caution: str  # in LaTeX

    def latex(self) -> str:
        """A block for a paper's methods, with the field's own names for its terms. It needs `amsmath`."""
        blocks = (f"{x.words}\n\\begin{{align*}}\n{x.aligned}\n\\end{{align*}}" for x in self._paragraphs)
        return "\n".join([*blocks, self._caution, ""])

    def _repr_markdown_(self) -> str:
        blocks = (
            f"{x.words}\n\n$$\\begin{{aligned}}\n{x.aligned}\n\\end{{aligned}}$$" for x in self._paragraphs
        )
        return "\n\n".join([*blocks, self._caution])

    def _repr_latex_(self) -> str:
        return self.latex()

    def __repr__(self) -> str:
        def lines(paragraph: Paragraph) -> Iterator[str]:
            yield paragraph.title
            for name, _, value in paragraph.rows:
                entries = _entries(name, value, self.infected) if value.is_Matrix else {name: value}
                yield from (f"  {key} = {printing.text(x)}" for key, x in entries.items())

        return "\n\n".join("\n".join(lines(x)) for x in self._paragraphs)


def formulas_of(model: Model, params: Params | None) -> Formulas:
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        if (size := system.size(tuple(system.shapes))) > _MOST_ENTRIES:
            raise ModelError(
                f"The model has {size:,} entries, and formulas are written out for up to {_MOST_ENTRIES}. "
                "Give it two or three groups: the formulas then show the pattern."
            )
        try:
            with deadline(_MOST_SECONDS):
                return _derived(model, read_equations(model, system, inputs))
        except OutOfTime:
            raise ModelError(
                f"The formulas took over {_MOST_SECONDS} seconds to derive. Use fewer groups, or pass the "
                "field's longest functions in `params`, where they stay named functions."
            ) from None


def _derived(model: Model, equations: Equations) -> Formulas:
    infected, (infection, transfer) = (
        tuple(map(str, equations.new_infections)),
        infection_and_transfer(equations),
    )
    if closed := [name for k, name in enumerate(infected) if transfer[k, k] == 0]:
        raise ModelError(
            f"{closed[0]} has no way out, so V has no inverse. Give it a rate of recovery or death."
        )
    full, stay = in_full(equations.definitions), inverse(transfer)
    used = {x.name for x in (*full, *infection.free_symbols, *transfer.free_symbols)}
    unknown = sympy.Symbol("lambda" + "_R0" * ("lambda" in used))
    F, V = (sympy.ImmutableMatrix(x.xreplace(full)) for x in (infection, transfer))
    if stay is None:
        generation = sympy.MatMul(F, sympy.Inverse(V))
        radius = whole = Radius(
            None, sympy.Determinant(sympy.MatAdd(unknown * sympy.Identity(F.rows), -generation))
        )
        shown: dict[sympy.Symbol, sympy.Expr] = {}
    else:
        generation = sympy.ImmutableMatrix((infection * stay).xreplace(full))
        # Only the rows that receive new infections, and so their columns, bear on the radius.
        receiving = sympy.diag(*(int(any(infection.row(k))) for k in range(F.rows)))
        exact, short = (x * stay * receiving for x in (infection, _named("F", infection, infected)))
        named = _named("K", exact, infected)
        entries, shown = ({x: y for x, y in zip(named, m, strict=True) if x != 0} for m in (exact, short))
        radius = spectral_radius(named, entries, unknown)
        whole = Radius(*(x if x is None else x.xreplace(entries).xreplace(full) for x in radius))
        if (
            radius.value is not None
            and sympy.count_ops(direct := radius.value.xreplace(entries)) <= _SHORT_FORMULA
        ):
            radius = radius._replace(value=direct)
    paragraphs = _paragraphs(equations, infection, transfer, shown, None if stay is None else radius)
    number = "$R_0$" if model._question.label == "R0" else model._question.label
    caution = _FROZEN.format(number=number) + " The model's pulses are left out above." * bool(model.pulses)
    rates = {x.name: rate.xreplace(full) for x, rate in equations.rates.items()}
    return Formulas(rates, infected, F, V, generation, *whole, tuple(paragraphs), caution)


def _entries(letter: str, matrix: sympy.Matrix, infected: tuple[str, ...]) -> dict[str, sympy.Expr]:
    return {f"{letter}[{infected[i]},{infected[j]}]": x for (i, j), x in sorted(matrix.todok().items())}


def _named(letter: str, matrix: sympy.Matrix, infected: tuple[str, ...]) -> sympy.Matrix:
    """With a symbol for each entry that is not 0. It is marked as real, to differ from any of the model's."""
    return sympy.Matrix(
        *matrix.shape,
        lambda i, j: (
            0 if matrix[i, j] == 0 else sympy.Symbol(f"{letter}[{infected[i]},{infected[j]}]", real=True)
        ),
    )


def _rows(values: Iterable[tuple[object, sympy.Expr]], mark: str = "") -> list[Row]:
    return [Row(f"{name}{mark}", printing.typeset_name(str(name)) + mark, x) for name, x in values]


def _paragraphs(
    equations: Equations,
    infection: sympy.Matrix,
    transfer: sympy.Matrix,
    generation: Definitions,
    radius: Radius | None,
) -> Iterator[Paragraph]:
    infected = tuple(map(str, equations.new_infections))
    yield Paragraph("The equations are", "Equations", _rows(equations.rates.items(), "'"))
    needed = sympy.Tuple(*equations.rates.values(), *infection, *transfer).free_symbols
    for symbol, meaning in reversed(equations.definitions.items()):
        needed |= meaning.free_symbols if symbol in needed else set()
    if definitions := [(symbol, x) for symbol, x in equations.definitions.items() if symbol in needed]:
        yield Paragraph("where", "where", _rows(definitions))

    def matrix(letter: str, values: sympy.Matrix) -> list[Row]:
        if printing.fits_a_line(values):
            return [Row(letter, rf"\mathbf{{{letter}}}(t)", values)]
        return _rows(_entries(letter, values, infected).items())

    order = ", ".join(f"${printing.typeset_name(name)}$" for name in infected)
    yield Paragraph(
        f"The infected compartments are {order}. Without disease, the new infections in each of them by one "
        r"infected of each are the matrix $\mathbf{F}(t)$. Its entries that are not given here are 0:",
        "F without disease, as [to,from]",
        matrix("F", infection),
    )
    yield Paragraph(r"All other flows are the matrix $\mathbf{V}(t)$, likewise:", "V", matrix("V", transfer))
    if radius is None:
        return
    result = radius.polynomial if radius.value is None else radius.value
    name = ("0", "0") if radius.value is None else ("frozen R0", r"R_0^{\text{frozen}}(t)")
    yield Paragraph(
        r"The spectral radius of the next-generation matrix $\mathbf{K} = \mathbf{F} \mathbf{V}^{-1}$ is "
        + ("given by" if radius.value is not None else r"the largest root $\lambda$ of"),
        "The radius of K = F V^-1, which is not the seasonal R0"
        + ", is the largest root of" * (radius.value is None),
        [Row(*name, result), *_rows((x, y) for x, y in generation.items() if result.has(x))],
    )
