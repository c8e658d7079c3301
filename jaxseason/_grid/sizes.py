"""Every threshold of size in solving many points. They count points, so they are the same on any device."""

from jaxseason._floquet import Batch, is_large
from jaxseason._tracing.system import System

_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_ENTRIES = 16, 256, 2**16  # points, and entries of their matrices
_POINTS_A_SAMPLE = 8  # with fewer, each extra call of a kernel costs more than calibration or neighbours save
_GROUP_ENTRIES = 2**18  # of a matrix, times lanes: enough to hide Python's overhead, and still in cache
_KRYLOV_VECTORS = 32  # that a large model holds in place of a matrix, roughly

SURVEYED = 2**13  # points of a box, from which the device's back end learns its families
FEWEST_HANDED_ON = 32  # points that go to the second pass only because it is cheaper for them
HARD_BLOCKS = 8  # of the second pass, whose points are sorted anew for each mesh
SMALLEST_FAMILY = 128  # of points that share their meshes
FEWEST_SHARING = 8  # points an orbit, for one whole search to cost less than the short ones of all stages
SMALLEST_TILE, SMALLEST_PREDICTED_TILE = 2**9, 2**14  # that are worth a thread of their own


def _matrix_side(system: System) -> int:
    return max(system.size(system.infected), system.size(system.uninfected))


def sample_size(system: System, own_times: bool = False) -> int:
    """The points that go ahead to calibrate the meshes: fewer where each costs more."""
    affordable = 2 ** (_SAMPLED_ENTRIES // _matrix_side(system) ** 2).bit_length() // 2
    most = _MOST_SAMPLED // (4 if system.delays else 2 if own_times else 1)
    return min(max(affordable, _FEWEST_SAMPLED), most)


def fewest_calibrated(system: System, own_times: bool = False) -> int:
    """The points from which calibration and neighbours pay."""
    return _POINTS_A_SAMPLE * sample_size(system, own_times)


def group_size(batch: Batch) -> int:
    """The most points that are steered together, in whole blocks."""
    width, side = batch.executor.width, max(_matrix_side(batch.system), 6)
    columns = _KRYLOV_VECTORS if is_large(batch.system) else side
    return width * max(_GROUP_ENTRIES // (side * columns) // width, 1)
