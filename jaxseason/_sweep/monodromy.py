"""The monodromy matrix of the infected, for inspection."""

import jax
import numpy as np
import pandas as pd

from jaxseason._execution.placement import placed
from jaxseason._floquet import Output, Request
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._sweep.preparation import prepare
from jaxseason._sweep.r0 import growth_rate

_LARGEST_EXPONENT = 700


@plain_python
@placed
def monodromy(
    model: Model, params: Params | None = None, *, rtol: float = 1e-6, device: str | None = None
) -> pd.DataFrame:
    """The matrix W(1): what one infected of each column has become, in each row, after one period from t = 0.

    Args:
        model: The model.
        params: Values that override the model's own.
        rtol: The relative error of each entry. One that is under a millionth of the largest in its row and in
            its column is held to the absolute error of that millionth.
        device: As for `js.r0`.

    Returns:
        A table with rows and columns in the order of `infected`. `numpy.asarray` takes it.

    Raises:
        ModelError: If the model breaks an assumption, or the entries are beyond the range of a float.
    """
    call = prepare(model, params, Request((Output.MONODROMY,), rtol, device=device))
    if not call.system.delays:  # which the call itself refuses
        rate = growth_rate(model, params, rtol=rtol, device=device)  # which also tests the assumptions
        with jax.enable_x64(True):
            exponent = rate * float(call.system.period(call.inputs))
        if _LARGEST_EXPONENT < abs(exponent) < np.inf:
            raise ModelError(
                f"A few cases change by a factor of e^{exponent:.0f} in a period, which no float can hold. "
                "Use js.growth_rate."
            )
    [result] = call.run()
    if status := Status(int(result.status[0])):
        raise ModelError(status.message)
    labels = call.system.labels(call.system.infected)
    return pd.DataFrame(np.array(result.value[..., 0]), labels, labels)
