"""R0 of constant matrices: the spectral radius of the next-generation matrix F V⁻¹.

The source is van den Driessche & Watmough 2002 (Math. Biosci. 180:29). For the means of a seasonal F and V it
gives the averaged R0, from which the search for the true one starts.
"""

from typing import NamedTuple

import numpy as np

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.loops import namespace
from jaxseason._floquet.batching.shapes import Mask, Matrix, Reals, Vector
from jaxseason._floquet.spectral.perron import perron, rough_radius, shares


class AveragedR0(NamedTuple):
    value: Reals
    stable: Mask  # whether ⟨V⟩ is
    right: Vector  # the null vectors of ⟨F⟩/value − ⟨V⟩
    left: Vector
    turnover: Reals  # the growth rate gained for each unit of ln F
    rounding: Reals


def averaged_r0(mean_infection: Matrix, mean_transfer: Matrix) -> AveragedR0:
    xp, unit = namespace(mean_transfer), lanes.identity(mean_transfer)
    transfer = xp.minimum(mean_transfer, xp.where(unit > 0, xp.inf, 0))
    stay = lanes.solve(transfer, unit)  # V⁻¹: the time that a case of each column spends in each row
    # Only the compartments that receive new infections matter (Diekmann, Heesterbeek & Roberts 2010).
    entries = (
        np.flatnonzero(mean_infection.any((1, 2)))
        if xp is np and mean_infection.any()
        else np.arange(len(unit))
    )
    infection = xp.maximum(mean_infection[entries], 0)
    onward = lanes.product(infection, stay)
    generation = onward.take(entries, 1)  # indexing would leave the lanes far apart in memory
    rounding = lanes.epsilon() * (
        lanes.trace_of_product(abs(transfer), abs(stay)) + lanes.total(abs(lanes.diagonal(generation)))
    )
    stable = lanes.everywhere(stay >= 0) & lanes.everywhere(lanes.diagonal(stay) > 0) & (rounding < 0.1)
    scale = rough_radius(generation, len(generation).bit_length() + 2)
    # The shift gives a dominant eigenvalue to a matrix that alternates between hosts and vectors.
    found = perron(lanes.identity(generation) + xp.where(scale > 0, generation / scale, 1.0))
    value = xp.where(scale > 0, scale * xp.expm1(found.log_radius), scale)
    right, left = (
        lanes.apply(stay.take(entries, 1), found.right),
        lanes.apply(lanes.transposed(onward), found.left),
    )
    turnover = lanes.total(left[entries] * found.right) / lanes.total(left * right)
    return AveragedR0(
        value, stable, shares(right), xp.where(scale > 0, shares(left), 1.0), turnover, 4 * rounding
    )
