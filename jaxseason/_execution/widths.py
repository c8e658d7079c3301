"""How many lanes a block has."""

from jaxseason._tracing.system import System

# Entries of the largest matrix, times lanes: what a CPU's cache holds, or enough to fill a GPU.
_ENTRIES = {"cpu": 2**16, "other": 2**22}
_MOST_LANES = {"cpu": 256, "other": 2**15}
_SECOND_PASS_SHARE = {"cpu": 8, "other": 64}  # its lanes each hold a mesh, and matrices nine times as large
_FEWEST_GPU_LANES, _GPU_LADDER = 128, 16


def block_widths(system: System, platform: str, count: int, block: int | None = None) -> tuple[int, int]:
    """The lanes of the first pass and of the second, for `count` points.

    A CPU has one width for any count, so that nothing is compiled again. A GPU has three.
    """
    kind = "cpu" if platform == "cpu" else "other"
    size = max(system.size(system.infected), system.size(system.uninfected))
    fitting = 2 ** (_ENTRIES[kind] // size**2).bit_length() // 2
    first = min(max(fitting, 16), _MOST_LANES[kind])
    while kind != "cpu" and first // _GPU_LADDER >= max(count / 4, _FEWEST_GPU_LANES):
        first //= _GPU_LADDER
    first = block or first
    return first, max(first // _SECOND_PASS_SHARE[kind], 1)
