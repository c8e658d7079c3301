"""The entry to `Formulas`, which says what to install if SymPy is missing."""

import importlib.util
from typing import TYPE_CHECKING

from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.untraceable import plain_python

if TYPE_CHECKING:
    from jaxseason._symbolic.formulas import Formulas


@plain_python
def symbolic(model: Model, params: Params | None = None) -> "Formulas":
    """The equations, F, V and the next-generation matrix as SymPy's formulas. It needs the extra `symbolic`.

    They are read from the field as JAX traces it. Symbols are named as t, the parameters and the compartments
    are. A forcing stays a named function, and a choice becomes a `Piecewise`.

    Args:
        model: The model.
        params: Values that override the model's own. Only their kinds matter, as where a forcing replaces
            None.

    Returns:
        An object with `rates`, `F`, `V`, `next_generation`, `frozen_r0`, `polynomial` and `latex()`. It shows
        typeset in a notebook.

    Raises:
        ModelError: If a line of the field has no formula, or the model has over 100 entries, or the formulas
            take over a minute to derive.
    """
    if importlib.util.find_spec("sympy") is None:
        raise ModelError("js.symbolic needs SymPy. Install the extra `symbolic`, or sympy.")
    from jaxseason._symbolic.formulas import formulas_of

    return formulas_of(model, params)
