"""What to write instead, for the habits of odeint, R and MATLAB that JAX cannot trace."""

import dis
import re
import traceback

import jax

from jaxseason._tracing.places import frames_of, is_own_frame

ORDER = "Give it these three arguments, the time first, and read from them by name, as in y.S and p.beta."
BY_NAME = (
    "y and p are not vectors. Give `state` and `params` as dicts, and read each entry by name, as in y.S and "
    "p.beta. For a total, write y.S + y.I + y.R. A compartment may itself be an array, as in y.S[0]."
)
_TABLE = (
    "To look a table up by time, write jnp.asarray(table)[(t % period // step).astype(int)], where each "
    "entry lasts `step`. For a smooth curve, use js.forcing.Interpolant(table, period=period)."
)
_INDEX = "To index by a parameter, write jnp.asarray(table)[p.{name}.astype(int)]."
_COUNT = (
    "A count, as in range(n), a shape or the end of a slice, cannot be a parameter: take it out of `params`, "
    "and make it a plain Python integer."
)
_FILLING = (
    "Start from x = jnp.zeros(n) and write x = x.at[i].set(value), or build the array whole with "
    "jnp.array([a, b]) or jnp.where."
)
_AXIS = "the second argument of jnp.max or jnp.min is an axis. Use jnp.maximum or jnp.minimum."
_LINES = "jnp.interp(t, jnp.asarray(times), jnp.asarray(values), period=period)"
_MODULES = {
    "scipy.interpolate": (
        f"SciPy's interpolation cannot be traced. For straight lines, write {_LINES}. For a periodic spline "
        "through equally spaced values, make js.forcing.Interpolant(values, period=period, means=False) "
        "outside the field, and call it with t."
    ),
    "scipy.": "SciPy cannot be traced. Use its twin in jax.scipy, such as jax.scipy.stats.norm.pdf.",
    "pandas.": f"pandas cannot be traced. Take table = column.to_numpy() outside the field. {_TABLE}",
}
# By the words of the error. These have no class of their own.
_WORDS = {
    r"['.]Names\b|not Names$": BY_NAME,
    r"JAX arrays are immutable": f"a JAX array cannot be changed in place. {_FILLING}",
    r"Indexer must have integer": f"an index must be an integer. {_TABLE} {_INDEX.format(name='k')}",
    r"unhashable type: '\w*Tracer": f"a dict or a set cannot be searched for a traced value. {_TABLE}",
    r"Shapes must be 1D|[Ss]lice (indices|entries) must": _COUNT,
    r"single integer, got '\w*Tracer|arguments to fori_loop must": _COUNT,
    r"Cannot index by location index": _MODULES["pandas."],
    r"axis 0 is out of bounds for array of dimension 0": _AXIS,
    r"xor does not accept|operand type\(s\) for \^": "`^` is not a power in Python. Write x ** 2.",
    r"(Tracer|ndarray|ArrayImpl|list)' object is not callable": (
        f"a number or an array was called like a function. Index with square brackets, from 0. {_TABLE}"
    ),
    r"requires ndarray or scalar arguments|'list' and '\w*Tracer|Tracer' and 'list'": (
        "a Python list is not a vector. Wrap it in jnp.asarray."
    ),
}
_TIME_NAMES = {"t", "time", "times", "tt", "t_", "_t"}
_TRACED = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError


def has_time_second(arguments: tuple[str, ...]) -> bool:
    """As odeint has it."""
    names = [name.lower() for name in arguments if name != "self"]
    return len(names) > 1 and names[1] in _TIME_NAMES and names[0] not in _TIME_NAMES


def explain(error: Exception) -> str:
    """The cause and the remedy, or else the error's own first line."""
    # NumPy wraps what a traced value raises.
    cause = error.__cause__ if isinstance(error.__cause__, _TRACED) else error
    known = _in_a_library(error) or _of_a_traced_value(cause, _operation(error))
    worded = (remedy for words, remedy in _WORDS.items() if re.search(words, str(error)))
    return known or next(worded, f"{type(error).__name__}: {str(error).partition(chr(10))[0]}")


def _in_a_library(error: Exception) -> str | None:
    """By the function that the author's line called."""
    frames = [frame for frame, _ in frames_of(error)]
    last_own = max((k for k, frame in enumerate(frames) if is_own_frame(frame)), default=len(frames))
    called = [f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" for frame in frames[last_own + 1 :]]
    if not called or not re.search("[Tt]race", "".join(traceback.format_exception(error, limit=0))):
        return None
    if re.fullmatch(r"numpy\..*\.interp", called[0]):
        return f"np.interp cannot be traced. Write {_LINES}."
    return next((remedy for module, remedy in _MODULES.items() if called[0].startswith(module)), None)


def _operation(error: Exception) -> str:
    """The bytecode at which the author's line failed. Unlike the source, it can always be had."""
    found, step = "", error.__traceback__
    while step is not None:
        if is_own_frame(step.tb_frame):
            done = [x for x in dis.get_instructions(step.tb_frame.f_code) if x.offset <= step.tb_lasti]
            found = "BINARY_SUBSCR" if done[-1].argrepr == "[]" else done[-1].opname
        step = step.tb_next
    return found


def _of_a_traced_value(error: BaseException, operation: str) -> str | None:
    text = str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "a Python `if`, `while`, `and`, `or`, `min` or `max` was used on a traced value. "
            "Use jnp.where, &, |, jnp.minimum or jnp.maximum."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "a traced condition was used to pick entries. Write jnp.where(condition, x, 0)."
    if text.startswith("Only integer scalar arrays"):  # a traced real number, of which JAX tells no origin
        return _as_an_integer(text) if operation == "BINARY_SUBSCR" else _COUNT
    if not isinstance(error, (*_TRACED, jax.errors.TracerIntegerConversionError)):
        return None
    if operation in ("STORE_SUBSCR", "STORE_SLICE"):
        return (
            f"a NumPy array or a list cannot be filled with traced values, or at a traced place. {_FILLING}"
        )
    if "axis" in text.partition("The error occurred")[0]:
        return _AXIS
    if (
        operation in ("BINARY_SUBSCR", "BINARY_SLICE")
        or isinstance(error, jax.errors.TracerIntegerConversionError)
        or re.search(r"`int` function|jnp\.arange|'num' argument", text)
    ):
        return _as_an_integer(text)
    return (
        "numpy, math or float() was used on a traced value. Use jax.numpy (jnp.cos for np.cos, jnp.floor for "
        "math.floor) or jax.scipy, and leave out float()."
    )


def _as_an_integer(text: str) -> str:
    """JAX's message names the arguments from which the value came."""
    origin = text.partition("depends on the value")[2]
    parameter = re.search(r"params\['(\w+)'\]", origin)
    if re.search(r"(arguments?|,|and) t\b", origin):
        return (
            f"the time is traced, so it cannot be a Python integer or index a list or a NumPy array. {_TABLE}"
        )
    what = f"the parameter {parameter[1]!r}" if parameter else "this value"
    remedies = f"{_INDEX.format(name=parameter[1] if parameter else 'k')} {_COUNT}"
    return (
        f"{what} is traced, so it cannot be a Python integer. {remedies}{'' if parameter else f' {_TABLE}'}"
    )
