"""The monodromy matrix of the infected, for inspection."""

import jax
import numpy as np
import pandas as pd

from jaxseason._execution.engine import single_point
from jaxseason._floquet import inspection
from jaxseason._floquet.request import Quantity, Request
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import is_traced
from jaxseason._model.status import Status
from jaxseason._sweep.cautions import reachable_rtol
from jaxseason._sweep.r0 import growth_rate
from jaxseason._tracing.binding import bind
from jaxseason._tracing.clocks import require_no_clock


def monodromy(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> pd.DataFrame:
    """The matrix W(1): what one infected of each column has become, in each row, after one period from t = 0.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error of each entry. One that is under a millionth of the largest in its row and in
            its column is held to the absolute error of that millionth.

    Returns:
        A table with rows and columns in the order of `infected`. `numpy.asarray` takes it.

    Raises:
        ModelError: If the model breaks an assumption, or the entries are beyond the range of a float.
    """
    if is_traced(params):
        raise ModelError("monodromy cannot run under jit or grad. Use plain Python, or js.growth_rate.")
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        if system.delays:
            raise ModelError(
                "A model with delays has no monodromy matrix, since its state is a stretch of the past. "
                "js.growth_rate gives the logarithm of its largest multiplier, over the period."
            )
        rate = growth_rate(model, params, rtol=rtol)  # which also tests the assumptions
        require_no_clock(system, inputs)
        if 700 < abs(exponent := rate * float(system.period(inputs))) < np.inf:
            raise ModelError(
                f"A few cases change by a factor of e^{exponent:.0f} in a period, which no float can hold. "
                "Use js.growth_rate."
            )
        request = Request(Quantity.GROWTH, reachable_rtol(model, rtol, ""))
        matrix = inspection.monodromy(single_point(system, inputs), request)
    if isinstance(matrix, Status):
        raise ModelError(matrix.message)
    labels = system.labels(system.infected)
    return pd.DataFrame(np.array(matrix[..., 0]), labels, labels)
