"""How many lanes a block has."""

from jaxseason._tracing.system import System

# Entries of the largest matrix, times lanes: what a CPU's cache holds, or enough to fill a GPU.
_ENTRIES = {"cpu": 2**14, "other": 2**22}
_MOST_LANES = {"cpu": 256, "other": 2**15}
_SECOND_PASS_SHARE = {"cpu": 8, "other": 64}  # its lanes each hold a mesh, and matrices nine times as large


def block_widths(system: System, platform: str, block: int | None = None) -> tuple[int, int]:
    """The lanes of the first pass and of the second."""
    kind = "cpu" if platform == "cpu" else "other"
    size = max(system.size(system.infected), system.size(system.uninfected))
    fitting = 2 ** (_ENTRIES[kind] // size**2).bit_length() // 2
    first = block or min(max(fitting, 16), _MOST_LANES[kind])
    return first, max(first // _SECOND_PASS_SHARE[kind], 1)
