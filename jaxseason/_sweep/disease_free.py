"""The disease-free periodic orbit, for inspection."""

import functools
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxseason._execution.devices import compiler_options
from jaxseason._floquet.batch import Layout
from jaxseason._floquet.inspection import View, view
from jaxseason._floquet.linearised import parted
from jaxseason._model.errors import ModelError, require_no_clash
from jaxseason._model.model import Model, Params
from jaxseason._model.precision import is_traced
from jaxseason._model.status import Status
from jaxseason._results.compartments import about_compartments, variable
from jaxseason._results.provenance import provenance
from jaxseason._sweep.cautions import reachable_rtol
from jaxseason._tracing.system import Inputs, System, bind

_INTERVALS = 365
_MOST_LEVELS = 14
_MOST_FAILURES = 3  # a coarse mesh may fail where a finer one does not


def disease_free(model: Model, params: Params | None = None, *, rtol: float = 1e-6) -> xr.Dataset:
    """The periodic orbit that the model settles on without disease, about which R0 is defined.

    Returns:
        A Dataset on 366 values of `time` from 0 to the period, with a variable for each compartment.
        The infected ones are 0.

    Raises:
        ModelError: If there is no such orbit. The message says why.
    """
    status, found = look(model, params, rtol)
    if status is not Status.OK:
        raise ModelError(status.message)
    return as_dataset(model, params, rtol, found)


def look(model: Model, params: Params | None, rtol: float) -> tuple[Status, View]:
    """Refine the mesh until two in a row give the same orbit."""
    if is_traced(params):
        raise ModelError("The disease-free orbit cannot be inspected under jit or grad. Use plain Python.")
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        rtol = reachable_rtol(model, rtol, "")
        leaves, structure = jax.tree.flatten(inputs)
        kernel = functools.partial(_kernel(system), Layout(system, structure, (False,) * len(leaves)), leaves)
        unknown = np.full((system.size(system.uninfected), 1), np.nan)
        last, failures = None, 0
        for level in np.arange(_MOST_LEVELS, dtype=float):
            found = jax.device_get(
                kernel(level, last.start if last else unknown, _times(system, inputs), rtol)
            )
            status = Status(int(found.status[0]))
            last, before = (found if status is Status.OK else None), last
            failures = 0 if last else failures + 1
            if failures == _MOST_FAILURES or (last and before and _agree(last, before, rtol)):
                return status, found
    return Status.TOLERANCE_NOT_MET, found


def as_dataset(model: Model, params: Params | None, rtol: float, found: View) -> xr.Dataset:
    with jax.enable_x64(True):
        system, inputs = bind(model, params)
        times = _times(system, inputs)
    require_no_clash(system.shapes, ["time"], "compartment")
    orbit = parted(system, system.uninfected, found.samples[..., 0].T)

    def series(name: str) -> tuple:
        values = np.asarray(orbit.get(name, np.zeros((*system.shapes[name], len(times)))))
        return variable(system, name, ("time",), np.moveaxis(values, -1, 0))

    attrs = provenance("trajectory", model, params, method="disease-free orbit", rtol=rtol)
    return xr.Dataset(
        {name: series(name) for name in system.shapes}, dict(time=times), attrs | about_compartments(system)
    )


def _times(system: System, inputs: Inputs) -> np.ndarray:
    return np.arange(_INTERVALS + 1) / _INTERVALS * float(system.period(inputs))


def _agree(a: View, b: View, rtol: float) -> bool:
    """Each entry is held to its own size, down to a millionth of its peak."""
    sizes = np.abs(a.samples)
    return bool((np.abs(a.samples - b.samples) <= rtol * np.maximum(sizes, 1e-6 * sizes.max(0))).all())


@functools.lru_cache(maxsize=32)
def _kernel(system: System) -> Any:
    return jax.jit(view, static_argnums=0, compiler_options=compiler_options(system, 1, jax.devices()[0]))
