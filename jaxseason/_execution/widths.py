"""How many lanes a block has, and how many points a tile."""

from jaxseason._tracing.layout import Layout
from jaxseason._tracing.system import System

LARGEST_TILE = {Layout.CPU: 2**17, Layout.GPU: 2**20}  # neighbours help each other only within a tile

# Entries of the largest matrix, times lanes: what a CPU's cache holds, or enough to fill a GPU.
_ENTRIES = {Layout.CPU: 2**16, Layout.GPU: 2**22}
_MOST_LANES = {Layout.CPU: 256, Layout.GPU: 2**15}
# A lane of the second pass holds a mesh of its own, and matrices nine times as large.
_SECOND_PASS_SHARE = {Layout.CPU: 4, Layout.GPU: 64}
_FEWEST_LANES = 16
_FEWEST_GPU_LANES, _GPU_LADDER, _MOST_GPU_BLOCKS = 128, 16, 4


def block_widths(system: System, layout: Layout, block: int | None = None) -> tuple[int, int]:
    """The most lanes of the first pass and of the second."""
    size = max(system.size(system.infected), system.size(system.uninfected))
    fitting = 2 ** (_ENTRIES[layout] // size**2).bit_length() // 2
    first = block or min(max(fitting, _FEWEST_LANES), _MOST_LANES[layout])
    return first, max(first // _SECOND_PASS_SHARE[layout], 1)


def corrector_span(layout: Layout, gradients: bool) -> tuple[int, int]:
    """The blocks of a group and the groups of a launch, on the device's back end.

    On a CPU a group fits the cache, and a launch lasts long enough to hide Python's time.
    """
    return (32, 1 if gradients else 4) if layout is Layout.CPU else (4, 1)


def cold_span(layout: Layout, first_pass: bool) -> tuple[int, int]:
    """The blocks that one launch sorts by their needs, and those that then are solved together.

    The second pass keeps its meshes block by block.
    """
    return ((64, 4) if layout is Layout.CPU else (8, 2)) if first_pass else (8, 1)


def width_for(count: int, most: int, layout: Layout) -> int:
    """The lanes of each block when a kernel runs on `count` points.

    A CPU has one width for any count, so that nothing is compiled again. A GPU has up to three, so that the
    few points of a coarse grid do not fill a block that is meant for the whole.
    """
    width = most
    while layout is Layout.GPU and width // _GPU_LADDER >= max(count / _MOST_GPU_BLOCKS, _FEWEST_GPU_LANES):
        width //= _GPU_LADDER
    return width
