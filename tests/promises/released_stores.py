"""The sweeps whose stores the releases wrote. A change to one needs a new name, and a new release.

Between them they have each thing by which a store knows its sweep.
"""

import functools

import diffrax
import numpy as np
from released_results import DELAYED_TYPE, GRID, MODEL, OPTIONS, PULSED_INVASION, SCENARIOS, exact_r0

import jaxseason as js

TWO_CHUNKS = dict(beta=np.arange(1, 35) / 100, gamma=np.arange(5, 37) / 100)
FIRST_CHUNK = 17  # values of beta


def sweep(model, grid, **options):
    return lambda store: js.sweep(model, grid, store=store, **options)


def two_chunks_r0(further_exit=0.0):
    return exact_r0(TWO_CHUNKS["beta"][:, None], TWO_CHUNKS["gamma"] + further_exit)


def catalogue_sweep(name, parameter, store):
    model = js.catalogue.load(name)
    return js.sweep(model, {parameter: [model.params[parameter]]}, store=store)


# Name → the sweep, and its exact R0. Those whose name starts with half_finished lack their second chunk.
RESUMED = dict(
    finished=(sweep(MODEL, TWO_CHUNKS, **OPTIONS), two_chunks_r0()),
    half_finished=(sweep(MODEL, TWO_CHUNKS, **OPTIONS), two_chunks_r0()),
    # Halving the infected once a year is as good as a rate of ln 2 a year.
    half_finished_pulsed_invasion=(sweep(PULSED_INVASION, TWO_CHUNKS), two_chunks_r0(np.log(2) / 365)),
    half_finished_delayed_type=(sweep(DELAYED_TYPE, TWO_CHUNKS), two_chunks_r0()),
)

_SWEPT_IN_CATALOGUE = dict(
    lassa="beta_r",
    malaria_immunity="mu_v",
    malaria_larval="a_1",
    malaria_rainfall="nets",
    malaria_thermal="alpha",
    zika="beta",
)
_FORCING = js.forcing.Harmonics(25.0, 2.0, 30.0)

# These are only recognised, which compiles nothing.
RECOGNISED = dict(
    growth_and_outbreak=sweep(MODEL, GRID, growth_rate=True, outbreak="I"),
    own_solver_in_float32=sweep(MODEL, GRID, solver=diffrax.Tsit5(), precision="float32", rtol=1e-3),
    forced_scenarios=sweep(MODEL, SCENARIOS, params=dict(temperature=_FORCING)),
    **{name: functools.partial(catalogue_sweep, name, x) for name, x in _SWEPT_IN_CATALOGUE.items()},
)
STORES = {name: sweep_into for name, (sweep_into, _) in RESUMED.items()} | RECOGNISED
