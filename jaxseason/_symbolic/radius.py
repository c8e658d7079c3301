"""The next-generation matrix K = F V⁻¹, and its spectral radius in closed form where it has one.

Only the compartments that receive new infections matter (Diekmann, Heesterbeek & Roberts 2010, J. R. Soc.
Interface 7:873), and the radius is the largest of those of the irreducible blocks. Each of those is a root of
a factor of the block's characteristic polynomial.
"""

import collections
import contextlib
import random
from typing import NamedTuple

import sympy
from sympy.polys.matrices import DomainMatrix

from jaxseason._symbolic.deadline import OutOfTime, deadline

_LARGEST_INVERTED, _LARGEST_EXPANDED = 4, 6  # rows of a block, whose terms grow as their factorial
_SECONDS_TO_FACTOR = 10


class Radius(NamedTuple):
    value: sympy.Expr | None
    polynomial: sympy.Expr  # in the unknown, without its roots at 0


def inverse(transfer: sympy.Matrix) -> sympy.Matrix | None:
    """By substitution, which leaves each stage's rates as a factor. None if an irreducible block is large."""
    found, unit = sympy.zeros(*transfer.shape), sympy.eye(transfer.rows)
    for block in transfer.strongly_connected_components():
        if len(block) > _LARGEST_INVERTED:
            return None
        own = transfer[block, block]
        generic = own.applyfunc(lambda x: x if x == 0 else sympy.Dummy())
        entries = dict(zip(generic, own, strict=True))
        solved = (generic.adjugate() / generic.det()).xreplace(entries) * (
            unit[block, :] - transfer[block, :] * found
        )
        for k, row in enumerate(block):
            found[row, :] = solved[k, :]
    return found


def spectral_radius(
    named: sympy.Matrix, entries: dict[sympy.Symbol, sympy.Expr], unknown: sympy.Symbol
) -> Radius:
    """Of a matrix of symbols and zeros. They give way to their `entries` only if it then factors."""
    factors = [_factors(named[x, x], entries, unknown) for x in named.strongly_connected_components()]
    roots = [_largest_root(factor, unknown, alone=len(own) == 1) for own in factors for factor in own]
    polynomial = sympy.Mul(*(factor for own in factors for factor in own))
    if None in roots:
        return Radius(None, polynomial)
    return Radius(sympy.Max(*roots, evaluate=False) if len(roots) > 1 else sympy.Add(*roots), polynomial)


def _factors(
    block: sympy.Matrix, entries: dict[sympy.Symbol, sympy.Expr], unknown: sympy.Symbol
) -> list[sympy.Expr]:
    if block.rows > _LARGEST_EXPANDED:
        whole = sympy.Determinant(sympy.ImmutableMatrix(unknown * sympy.eye(block.rows) - block))
    elif (generic := _characteristic(block, unknown).terms_gcd()[1]).length() <= 2:
        return [generic.as_expr()] * (generic.degree() > 0)
    else:
        whole = generic.as_expr()
    with contextlib.suppress(OutOfTime), deadline(_SECONDS_TO_FACTOR):
        rational, parts = _rational(block.xreplace(entries))
        # What does not factor at some whole numbers cannot at all, and that is quick to find.
        draw = random.Random(0).randrange
        numbers = {x: sympy.Integer(draw(10**3, 10**6)) for x in sorted(rational.free_symbols, key=str)}
        trial = _nonzero_factors(rational.xreplace(numbers), unknown)
        simpler = max(x.degree() for x in trial) < (
            block.rows if block.rows > _LARGEST_EXPANDED else generic.degree()
        )
        if simpler and all(x.degree() <= 2 or x.length() == 2 for x in trial):
            return [
                sum(sympy.factor(c).xreplace(parts) * unknown**k for (k,), c in x.terms())
                for x in _nonzero_factors(rational, unknown)
            ]
    return [whole]


def _characteristic(matrix: sympy.Matrix, unknown: sympy.Symbol) -> sympy.Poly:
    exact = DomainMatrix.from_Matrix(matrix)
    return sympy.Poly(exact.charpoly(), unknown, domain=exact.domain)


def _nonzero_factors(matrix: sympy.Matrix, unknown: sympy.Symbol) -> list[sympy.Poly]:
    return [x.to_field().monic() for x, _ in _characteristic(matrix, unknown).factor_list()[1] if x.TC() != 0]


def _rational(matrix: sympy.Matrix) -> tuple[sympy.Matrix, dict[sympy.Symbol, sympy.Expr]]:
    """With a symbol for each part that is no ratio of polynomials, and what those stand for."""
    symbols: dict[sympy.Expr, sympy.Symbol] = {}

    def plain(x: sympy.Expr) -> sympy.Expr:
        if x.is_Add or x.is_Mul or (x.is_Pow and x.exp.is_Integer):
            return x.func(*map(plain, x.args))
        return x if x.is_Symbol or x.is_Rational else symbols.setdefault(x, sympy.Dummy())

    return matrix.applyfunc(plain), {symbol: part for part, symbol in symbols.items()}


def _largest_root(factor: sympy.Expr, unknown: sympy.Symbol, alone: bool) -> sympy.Expr | None:
    """Of a monic polynomial. If it is not `alone` in its block, its roots may be complex, and lose."""
    if isinstance(factor, sympy.Determinant):
        return None
    terms = collections.defaultdict[int, sympy.Expr](lambda: sympy.S.Zero)
    for term in sympy.Add.make_args(factor):
        coefficient, power = term.as_independent(unknown, as_Add=False)
        terms[int(sympy.degree(power, unknown))] += coefficient
    degree, constant, linear = max(terms), terms[0], terms.get(1, 0)
    if degree == 1:
        return -constant
    if len(terms) == 2:
        return sympy.root(-constant if alone else sympy.Max(-constant, 0), degree)
    if degree > 2:
        return None
    discriminant = linear**2 - 4 * constant
    return sympy.Mul(
        sympy.S.Half,
        sympy.sqrt(discriminant if alone else sympy.Max(discriminant, 0)) - linear,
        evaluate=False,
    )
