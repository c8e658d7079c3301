"""A traced function as SymPy's expressions, with an array of them for each of its arrays."""

import functools
import math
import operator
import string
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

import numpy as np
import sympy
from jax.extend import core
from sympy.logic.boolalg import Boolean

from jaxseason._model.errors import ModelError
from jaxseason._tracing.control_flow import AnyJaxpr, is_from_library, opened
from jaxseason._tracing.interpreter import REARRANGING
from jaxseason._tracing.places import place_of

Definitions = dict[sympy.Symbol, sympy.Expr]  # each uses only those before it

_MOST_CHOICES = 64  # entries of a table that is read at a varying place
_MOST_DIGITS, _LARGEST_DENOMINATOR = 10, 10_000  # of a float that is taken for a decimal, or for a fraction


def _choice(test: Boolean, chosen: sympy.Basic, other: sympy.Basic) -> sympy.Basic:
    if isinstance(chosen, Boolean) and not isinstance(chosen, sympy.Expr):
        return sympy.ITE(test, chosen, other)
    if isinstance(test, sympy.core.relational._Inequality) and set(test.args) == {chosen, other}:
        return (sympy.Max if test.gts == chosen else sympy.Min)(chosen, other)
    # Within a branch, the same test has one answer.
    return sympy.Piecewise((chosen.xreplace({test: True}), test), (other.xreplace({test: False}), True))


def _selected(which: sympy.Basic, *cases: sympy.Basic) -> sympy.Basic:
    if not isinstance(which, sympy.Expr):
        return _choice(which, cases[1], cases[0])
    if isinstance(which, sympy.Piecewise) and all(value.is_Integer for value, _ in which.args):
        return sympy.Piecewise(*((cases[value], test) for value, test in which.args))
    return sympy.Piecewise(*((case, which <= k) for k, case in enumerate(cases[:-1])), (cases[-1], True))


def _truncated(x: sympy.Expr) -> sympy.Expr:
    return x if x.is_integer else _choice(x >= 0, sympy.floor(x), sympy.ceiling(x))


_BY_ENTRY: dict[str, Callable[..., sympy.Basic]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "floor", "erf", "erfc", "atan2")},
    **{
        name + h: getattr(sympy, name + h)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan")
        for h in ("", "h")
    },
    **dict(lt=sympy.Lt, le=sympy.Le, gt=sympy.Gt, ge=sympy.Ge, eq=sympy.Eq, ne=sympy.Ne),
    **dict(max=sympy.Max, min=sympy.Min, ceil=sympy.ceiling, lgamma=sympy.loggamma, select_n=_selected),
    **dict(div=operator.truediv, remainder=sympy.Mod, floor_divide=lambda a, b: sympy.floor(a / b)),
    **dict.fromkeys(["stop_gradient", "copy", "copy_p", "name"], lambda x: x),
    "abs": lambda x: sympy.Max(x, -x),
    "sign": lambda x: sympy.Piecewise((1, x > 0), (-1, x < 0), (0, True)),
    "clamp": lambda low, x, high: sympy.Min(sympy.Max(x, low), high),
    "rem": lambda a, b: a - b * _truncated(a / b),
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sympy.sqrt(x),
    "exp2": lambda x: 2**x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "logistic": lambda x: 1 / (1 + sympy.exp(-x)),
    "logaddexp": lambda a, b: sympy.log(sympy.exp(a) + sympy.exp(b)),
    "is_finite": lambda _: sympy.true,
}
_LOGICAL = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not, "xor": sympy.Xor}
_REDUCTIONS = dict(sum=sympy.Add, prod=sympy.Mul, max=sympy.Max, min=sympy.Min) | _LOGICAL
_WHOLE = "remainder", "floor_divide", "logaddexp"  # JAX's own functions, which are plainer than their code
# The operands that hold entries. The others say which of those go where.
_MOVED = dict(gather=(0,), dynamic_slice=(0,), dynamic_update_slice=(0, 1), scatter=(0, 2))


class _NoFormulaError(Exception):
    pass


def number(value: float | bool) -> sympy.Basic:
    """Exact where it is a short decimal, a fraction or such a multiple of π, so that equal terms cancel."""
    if isinstance(value, bool | int) or not math.isfinite(value):
        return sympy.sympify(value)
    if float(f"{value:.{_MOST_DIGITS}g}") == value:
        return sympy.Rational(repr(value))
    for unit in (sympy.S.One, sympy.pi):
        near = Fraction(value / float(unit)).limit_denominator(_LARGEST_DENOMINATOR)
        if math.isclose(near * float(unit), value, rel_tol=1e-15):
            return sympy.Rational(near) * unit
    return sympy.Float(value, 17)


def translated(
    closed: core.ClosedJaxpr, arguments: Sequence[np.ndarray], names: Mapping[core.Var, str]
) -> tuple[list[np.ndarray], Definitions]:
    """Its results, in which the values that have `names` are symbols; and what those stand for."""
    definitions: Definitions = {}

    def run(code: AnyJaxpr, operands: Sequence[np.ndarray], caller: core.JaxprEqn | None) -> list[np.ndarray]:
        jaxpr, constants = getattr(code, "jaxpr", code), map(np.asarray, getattr(code, "consts", ()))
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

        def read(atom: core.Var | core.Literal) -> np.ndarray:
            return np.asarray(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            values, source = list(map(read, equation.invars)), equation if place_of(equation) else caller
            try:
                inner = _inner_code(equation)
                results = _applied(equation, values) if inner is None else run(inner, values, source)
            except _NoFormulaError:
                place = place_of(source) if source else None
                raise ModelError(
                    f"The field has no formula{f' at {place}' * bool(place)}, where JAX uses "
                    f"`{equation.primitive.name}`. Write that line with plain arithmetic, or pass that part "
                    "as a function in `params`, which stays a named function."
                ) from None
            for variable, value in zip(equation.outvars, results, strict=True):
                if variable in names and value.dtype == object and value.item().args:
                    definitions[sympy.Symbol(names[variable])] = value.item()
                    value = np.array(sympy.Symbol(names[variable]))
                known[variable] = value
        return list(map(read, jaxpr.outvars))

    return list(map(_expressions, run(closed, arguments, None))), definitions


def _inner_code(equation: core.JaxprEqn) -> AnyJaxpr | None:
    if equation.params.get("name") in _WHOLE and is_from_library(equation.params["jaxpr"]):
        return None
    return equation.params["call_jaxpr"] if equation.primitive.name == "custom_jvp_call" else opened(equation)


def _each(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _expressions(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == object else _each(number, array)


def _bound(equation: core.JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _applied(equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    name = params["name"] if name == "jit" else name
    if name == "forcing":
        arguments = [x.item() for x in map(_expressions, operands)]
        return [np.array([sympy.Function(x)(*arguments) for x in params["names"]]).reshape(params["shape"])]
    if all(x.dtype != object for x in operands):
        return _bound(equation, operands)
    if name in REARRANGING or name in _MOVED or name == "scatter-add":
        return _moved(equation, operands)
    values = list(map(_expressions, operands))
    kinds = [_dtype(x).kind for x in (*equation.invars, *equation.outvars)]
    if name == "convert_element_type":
        return [_each(functools.partial(_converted, *kinds), *values)]
    if name == "integer_pow":
        return [_each(lambda x: x ** params["y"], *values)]
    if name == "dot_general":
        return [_product(values[0], values[1], params["dimension_numbers"])]
    if name == "cumsum":
        order = functools.partial(np.flip, axis=params["axis"]) if params["reverse"] else np.asarray
        return [order(order(values[0]).cumsum(params["axis"]))]
    if name.startswith("reduce_") and (join := _REDUCTIONS.get(name.removeprefix("reduce_"))):
        rows = np.moveaxis(values[0], params["axes"], range(len(params["axes"])))
        rows = rows.reshape(-1, *rows.shape[len(params["axes"]) :])
        return [functools.reduce(functools.partial(_each, join), rows[1:], np.asarray(rows[0], object))]
    function = _LOGICAL.get(name) if kinds[0] == "b" and name != "select_n" else _BY_ENTRY.get(name)
    if function is None or (name == "div" and kinds[0] != "f"):
        raise _NoFormulaError
    return [_each(function, *values)]


def _converted(old: str, new: str, x: sympy.Basic) -> sympy.Basic:
    """Between NumPy's kinds of number."""
    if old == "b":
        return x if new == "b" else sympy.Piecewise((1, x), (0, True))
    return sympy.Ne(x, 0) if new == "b" else _truncated(x) if old == "f" != new else x


def _dtype(variable: core.Var | core.Literal) -> np.dtype:
    return np.dtype(variable.aval.dtype)  # type: ignore[attr-defined]


def _product(a: np.ndarray, b: np.ndarray, dimensions: tuple[tuple[Sequence[int], ...], ...]) -> np.ndarray:
    (summed_a, summed_b), (shared_a, shared_b) = dimensions
    left, right = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_uppercase[: b.ndim])
    for i, j in zip((*summed_a, *shared_a), (*summed_b, *shared_b), strict=True):
        right[j] = left[i]
    kept = [*(left[i] for i in shared_a), *(x for x in left + right if (left + right).count(x) == 1)]
    return np.asarray(np.einsum(f"{''.join(left)},{''.join(right)}->{''.join(kept)}", a, b), object)


def _moved(equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    """JAX itself moves a number for each entry, and so shows where the entries go."""
    name = equation.primitive.name
    holders = _MOVED.get(name.removesuffix("-add"), range(len(operands)))
    if varying := [k for k, x in enumerate(operands) if k not in holders and x.dtype == object]:
        return _at_each_place(equation, operands, varying[0])
    if name == "scatter-add":
        base, places, updates = _expressions(operands[0]), operands[1], _expressions(operands[2]).ravel()
        units = np.eye(updates.size).reshape(-1, *operands[2].shape)
        parts = (_bound(equation, [np.zeros(base.shape), places, unit])[0].astype(int) for unit in units)
        return [np.asarray(sum((part * x for part, x in zip(parts, updates, strict=True)), base), object)]
    entries = np.concatenate([_expressions(operands[k]).ravel() for k in holders])
    starts = dict(zip(holders, np.cumsum([0, *(operands[k].size for k in holders)]), strict=False))
    numbered = [
        starts[k] + np.arange(1.0, x.size + 1).reshape(x.shape) if k in starts else x
        for k, x in enumerate(operands)
    ]
    if equation.params.get("fill_value") is not None:  # which could pass for the number of an entry
        raise _NoFormulaError
    table = np.append(sympy.nan, entries)  # what JAX reads beyond an end
    return [np.asarray(table[np.nan_to_num(x).astype(int)], object) for x in _bound(equation, numbered)]


def _at_each_place(equation: core.JaxprEqn, operands: list[np.ndarray], k: int) -> list[np.ndarray]:
    """For one index that is no constant, as in a table of months."""
    index, count = operands[k].ravel(), max(operands[0].shape)
    varying = [j for j, x in enumerate(index) if not x.is_Integer]
    if len(varying) > 1 or count > _MOST_CHOICES:
        raise _NoFormulaError

    def moved(place: int) -> np.ndarray:
        fixed = np.array(
            [place if j in varying else int(x) for j, x in enumerate(index)], _dtype(equation.invars[k])
        )
        return _moved(equation, [*operands[:k], fixed.reshape(operands[k].shape), *operands[k + 1 :]])[0]

    if not varying:
        return [moved(0)]
    return [_each(lambda *cases: _selected(index[varying[0]], *cases), *map(moved, range(count)))]
