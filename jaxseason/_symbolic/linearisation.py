"""F and V as formulas: the derivatives by the infected where there are none."""

from collections.abc import Mapping

import sympy
from sympy.core.relational import Relational

from jaxseason._model.errors import ModelError
from jaxseason._symbolic.reading import Equations
from jaxseason._symbolic.translation import Definitions


def in_full(definitions: Definitions, using: set[sympy.Symbol] | None = None) -> Definitions:
    """What each stands for, without the others. With `using`, only those that depend on those symbols."""
    full: Definitions = {}
    for symbol, meaning in definitions.items():
        if using is None or meaning.free_symbols & {*using, *full}:
            full[symbol] = meaning.xreplace(full)
    return full


def infection_and_transfer(equations: Equations) -> tuple[sympy.Matrix, sympy.Matrix]:
    """They keep the definitions that do not depend on the infected."""
    infected = list(equations.new_infections)
    full = in_full(equations.definitions, set(infected))

    def jacobian(rates: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Matrix:
        return sympy.Matrix(
            [_slopes(_from_above(rates[x].xreplace(full), infected), infected) for x in infected]
        )

    infection = jacobian(equations.new_infections)
    transfer = infection - jacobian(equations.rates)
    for (row, column), entry in (infection.todok() | transfer.todok()).items():
        if entry.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            raise ModelError(
                f"The rate of {infected[row]} has no finite derivative by {infected[column]} where nobody is "
                "infected, so F and V have no formula. Remove any root or power of the infected, or division "
                "by them."
            )
    for place in infection.todok():  # a rate may hold its new infections in another form
        transfer[place] = min(transfer[place], transfer[place].expand(), key=sympy.count_ops)
    return infection, transfer


def _slopes(rate: sympy.Expr, infected: list[sympy.Symbol]) -> list[sympy.Expr]:
    """Each with the others at 0 first, which leaves less to differentiate."""
    nobody, used = dict.fromkeys(infected, sympy.S.Zero), rate.free_symbols
    return [
        rate.xreplace(nobody | {x: x}).diff(x).xreplace(nobody) if x in used else sympy.S.Zero
        for x in infected
    ]


def _from_above(rate: sympy.Expr, infected: list[sympy.Symbol]) -> sympy.Expr:
    """With each choice that reads the infected made as a few of them would make it, as the engine does."""
    nobody = dict.fromkeys(infected, sympy.S.Zero)

    def settled(test: Relational) -> sympy.Basic:
        gap = test.lhs - test.rhs
        return (
            test.func(sum(_slopes(gap, infected)), 0) if gap.xreplace(nobody) == 0 else test.xreplace(nobody)
        )

    def chosen(part: sympy.Basic) -> sympy.Basic:
        if isinstance(part, Relational):
            return settled(part)
        best, *others = part.args
        for other in others:
            wins = (sympy.Gt if isinstance(part, sympy.Max) else sympy.Lt)(other, best, evaluate=False)
            best = sympy.Piecewise((other, settled(wins)), (best, True))
        return best

    return rate.replace(
        lambda x: isinstance(x, Relational | sympy.Max | sympy.Min) and x.has(*infected), chosen
    )
