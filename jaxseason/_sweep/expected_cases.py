"""The cases that one case leads to, by the time at which it appears."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxseason._execution.call import Call
from jaxseason._execution.devices import platform_for
from jaxseason._execution.placement import placed
from jaxseason._floquet import Output, Request, Results, reachability
from jaxseason._model.errors import ModelError
from jaxseason._model.model import Model, Params
from jaxseason._model.status import Status
from jaxseason._model.untraceable import plain_python
from jaxseason._results.provenance import provenance
from jaxseason._sweep.explanations import explanation, looser_rtol
from jaxseason._sweep.first_cases import at_times, checked_times
from jaxseason._sweep.preparation import prepare
from jaxseason._sweep.r0 import at_one_point
from jaxseason._sweep.rerouted import FACTORS, rerouted

_OUTPUTS = Output.R0, Output.SECONDARY_CASES, Output.TOTAL_CASES
_OUT_OF_REACH = (
    "No looser one can be met either. That happens where R0 lies just below 1, and where the numbers span "
    "hundreds of decades within a period."
)


@plain_python
@placed
def expected_cases(
    model: Model,
    times: ArrayLike,
    params: Params | None = None,
    *,
    rtol: float = 1e-6,
    device: str | None = None,
) -> xr.Dataset:
    """The new infections that one case leads to on average, in a population that stays free of disease.

    The infected compartments must count individuals, or all share one unit.

    Args:
        model: The model.
        times: When the first case appears. They may lie in any period.
        params: Values that override the model's own.
        rtol: The relative error to meet. A number under a millionth of its largest is held to the absolute
            error of that millionth.
        device: As for `js.r0`.

    Returns:
        A Dataset on `time` and `first_case`, the compartment of that case. `secondary` counts those that it
        infects itself, and `total` those of all generations. The total is infinite wherever the line may grow
        without end, as where the attribute `r0` is 1 or more; its attribute `comment` then says so.

    Raises:
        ModelError: If the model has no R0. The message says why.
    """
    moments = checked_times(times)
    call, period = at_times(prepare(model, params, Request(_OUTPUTS, rtol, device=device)), moments)
    r0, secondary, total = _checked(call, at_one_point(call))
    value, totals, why = float(r0.value[0]), np.asarray(total.value[..., 0]), {}
    if np.isinf(totals).any():
        totals = _totals_above_threshold(call)
        why = dict(
            comment=f"The total is infinite, because {model._question.label} = {value:.7g} is not below 1: "
            "on average each generation is at least as large as the last. js.simulate gives the size of an "
            "epidemic that uses up its susceptibles."
        )
    dims, count = ("time", "first_case"), len(moments)
    variables = dict(
        secondary=(
            dims,
            secondary.value[:count, :, 0],
            dict(long_name="infections that one case causes itself"),
        ),
        total=(dims, totals[:count], dict(long_name="infections of all generations") | why),
    )
    coords = dict(
        time=("time", moments, dict(long_name="time of the first case", units=model.time_unit)),
        first_case=call.system.labels(call.system.infected),
    )
    error = float(max(secondary.error[0], total.error[0]))
    settings = dict(rtol=call.request.rtol, period=period, r0=value, error=error, device=platform_for(device))
    return xr.Dataset(variables, coords, provenance("expected_cases", model, params, (), **settings) | why)


def _checked(call: Call, results: Results) -> Results:
    if status := Status(int(results[0].status[0])):
        raise ModelError(
            explanation(status, call.model, call.params, Request((Output.R0,), call.request.rtol))
        )
    if any(result.status[0] for result in results):
        raise ModelError(f"The expected cases could not be had to rtol. {looser_rtol(call, _OUT_OF_REACH)}")
    return results


def _totals_above_threshold(call: Call) -> np.ndarray:
    """A line is endless only if it can reach an irreducible block whose own R0 is at least 1.

    The others, such as those of a weaker strain, are as in the model in which the endless infect nobody.
    """
    [means] = _checked(call, call.asking(outputs=(Output.MEANS,), times=()).run())
    infection, transfer, pulses = np.array(means.value)
    leads_to = reachability(infection, abs(transfer) + abs(pulses))[..., 0] > 0
    infects = infection[..., 0] > 0
    blocks = [x for x in np.unique(leads_to & leads_to.T, axis=0) if infects[np.ix_(x, x)].any()]
    scalable, shape = rerouted(call), (len(call.request.times), len(infects))

    def with_routes(kept: np.ndarray, *outputs: Output) -> Results:
        own = prepare(scalable, {FACTORS: 1.0 * kept}, call.request).asking(outputs=outputs)
        return _checked(own, own.run())

    def sustains(block: np.ndarray) -> bool:
        return bool(
            np.isinf(with_routes(np.outer(block, block), Output.R0, Output.TOTAL_CASES)[1].value).any()
        )

    endless = leads_to[np.any([x for x in blocks if len(blocks) == 1 or sustains(x)], 0)].any(0)
    if not infects[:, ~endless].any():
        return np.broadcast_to(np.where(endless, np.inf, 0.0), shape).copy()
    others = with_routes(np.broadcast_to(~endless, infects.shape), Output.R0, Output.TOTAL_CASES)[1]
    return np.where(endless, np.inf, others.value[..., 0])
