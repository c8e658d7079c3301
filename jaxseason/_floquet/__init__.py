"""The numerics of R0: Floquet theory of the infected, linearised about the disease-free orbit.

Other folders import only this face. Behind it, each folder uses only those below it:

    solver       what is asked; the one loop over meshes; the rule that accepts a value; the corrector
    quantities   a value and its gradient on one mesh, along a known orbit
    orbits       the attracting disease-free orbit on one mesh
    methods      discretisations: meshes, and the period map on them
    problem      the equations, and all that can be told of a point before any integration
    spectral     Perron roots, irreducible blocks, the root search and Arnoldi's method
    batching     points side by side, and loops that run on NumPy or under a trace
"""

from jaxseason._floquet.batching import lanes
from jaxseason._floquet.batching.batch import (
    BULKY,
    BUSY,
    FEWEST_BUSY_LANES,
    IN_ONE_BLOCK,
    IN_TURN,
    Batch,
    Code,
    Static,
)
from jaxseason._floquet.batching.loops import (
    Shared,
    choose,
    each_array,
    in_blocks,
    is_shared,
    namespace,
    packed,
    put,
    take,
    unshared,
)
from jaxseason._floquet.batching.shapes import Array, Gradients, Index, Integers, Mask, Reals, Scalar, host
from jaxseason._floquet.methods.discretisation import Along, Discretisation
from jaxseason._floquet.methods.explicit import Explicit
from jaxseason._floquet.methods.features import feature_leaves
from jaxseason._floquet.methods.radau import Radau5
from jaxseason._floquet.orbits.orbit import Orbit
from jaxseason._floquet.problem import linearised, linearity
from jaxseason._floquet.problem.breakpoints import (
    MOST_BREAKPOINTS,
    Partition,
    ordinary_state,
    sample_times,
    seasonal_leaves,
)
from jaxseason._floquet.problem.extinction import missed_populations
from jaxseason._floquet.problem.linearised import all_that_is_indexed
from jaxseason._floquet.problem.mesh import (
    ERROR_RATIO,
    MOST_STEPS,
    ORDER,
    REFINEMENT,
    UniformMesh,
    uniform_mesh,
)
from jaxseason._floquet.problem.periodicity import later_change
from jaxseason._floquet.problem.problem import Problem, pose
from jaxseason._floquet.problem.products import is_large
from jaxseason._floquet.problem.remarks import Remark, lost_gradients
from jaxseason._floquet.quantities.hessian import HESSIAN_TOLERANCE, natural_sizes
from jaxseason._floquet.quantities.one_vector import PredictedReproduction
from jaxseason._floquet.quantities.outbreak import FINEST_R0, too_near_to_tell
from jaxseason._floquet.quantities.quantity import Forecast, Quantity
from jaxseason._floquet.solver.acceptance import FEWEST_LEVELS, Convergence
from jaxseason._floquet.solver.corrector import (
    PREDICTED_LEVEL,
    Confirmation,
    Prediction,
    coarse_orbit,
    correct,
    is_predicted,
    is_served,
    prediction_from,
    searches_on_a_coarse_mesh,
    with_coarse_offset,
)
from jaxseason._floquet.solver.plans import Plan, affords_matrices, first_pass, needs_no_matrix, passes
from jaxseason._floquet.solver.refinement import Solved, solve
from jaxseason._floquet.solver.request import Output, Request, Result, Results
from jaxseason._floquet.spectral.blocks import reachability

__all__ = [
    "BULKY",
    "BUSY",
    "ERROR_RATIO",
    "FEWEST_BUSY_LANES",
    "FEWEST_LEVELS",
    "FINEST_R0",
    "HESSIAN_TOLERANCE",
    "IN_ONE_BLOCK",
    "IN_TURN",
    "MOST_BREAKPOINTS",
    "MOST_STEPS",
    "ORDER",
    "PREDICTED_LEVEL",
    "REFINEMENT",
    "Along",
    "Array",
    "Batch",
    "Code",
    "Confirmation",
    "Convergence",
    "Discretisation",
    "Explicit",
    "Forecast",
    "Gradients",
    "Index",
    "Integers",
    "Mask",
    "Orbit",
    "Output",
    "Partition",
    "Plan",
    "PredictedReproduction",
    "Prediction",
    "Problem",
    "Quantity",
    "Radau5",
    "Reals",
    "Remark",
    "Request",
    "Result",
    "Results",
    "Scalar",
    "Shared",
    "Solved",
    "Static",
    "UniformMesh",
    "affords_matrices",
    "all_that_is_indexed",
    "choose",
    "coarse_orbit",
    "correct",
    "each_array",
    "feature_leaves",
    "first_pass",
    "host",
    "in_blocks",
    "is_large",
    "is_predicted",
    "is_served",
    "is_shared",
    "lanes",
    "later_change",
    "linearised",
    "linearity",
    "lost_gradients",
    "missed_populations",
    "namespace",
    "natural_sizes",
    "needs_no_matrix",
    "ordinary_state",
    "packed",
    "passes",
    "pose",
    "prediction_from",
    "put",
    "reachability",
    "sample_times",
    "searches_on_a_coarse_mesh",
    "seasonal_leaves",
    "solve",
    "take",
    "too_near_to_tell",
    "uniform_mesh",
    "unshared",
    "with_coarse_offset",
]
