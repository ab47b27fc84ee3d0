"""The size of a step: how much work may be done between two checks of the deadline."""

from ...._support import Array

# The real operations in a step. They take 0.25 s on a slow core, which does 16 billion a second.
# Smaller steps would answer Ctrl-C sooner, but the BLAS is less efficient on smaller blocks. The
# `real` benchmark shows that loss, on the cosine features.
STEP_FLOPS = 4e9
# Fetching a number from main memory takes as long as this many operations in a large product. A
# smaller value would make steps on thin matrices overrun, and a larger one would make them short.
# No benchmark measures the length of a step.
FLOPS_PER_FETCH = 16


def steps_in(flops: float, fetches: float, matrix: Array) -> float:
    """Return the number of steps, as a float, for `flops` operations and `fetches` fetches.

    Both count numbers of the type of `matrix`, so complex work takes more steps.
    """
    if matrix.dtype.kind == "c":
        flops, fetches = 4 * flops, 2 * fetches
    return (flops + FLOPS_PER_FETCH * fetches) / STEP_FLOPS


def count_in_a_step(flops: float, fetches: float, matrix: Array) -> int:
    """Return how many pieces of work fit in a step, and at least 1.

    Each piece takes `flops` operations and `fetches` fetches.
    """
    return max(int(1 / steps_in(max(flops, 1), fetches, matrix)), 1)


def half(size: int) -> int:
    """Return where to cut a size of 2 or more in two.

    From 64 on the cut is a multiple of 16, since the BLAS is fastest on multiples of its register
    tiles.
    """
    return size // 2 if size < 64 else (size + 16) // 32 * 16
