"""How much work may be done between two looks at the deadline."""

from ...._support import Array

# Real operations in a step. They take 0.25 s on a slow core, which does 16 billion a second.
# Smaller steps would answer Ctrl-C sooner, but the BLAS is less efficient on smaller blocks.
STEP_FLOPS = 4e9
# Fetching a number from main memory takes as long as this many operations in a large product.
# Counting too few would make steps on thin matrices overrun, and too many would make them short.
FLOPS_PER_FETCH = 16


def steps_in(flops: float, fetches: float, matrix: Array) -> float:
    """How many steps it takes to do that many operations and fetches on entries of the matrix."""
    if matrix.dtype.kind == "c":
        flops, fetches = 4 * flops, 2 * fetches
    return (flops + FLOPS_PER_FETCH * fetches) / STEP_FLOPS


def count_in_a_step(flops: float, fetches: float, matrix: Array) -> int:
    """How many pieces of work of that size fit in a step. At least one is always taken."""
    return max(int(1 / steps_in(max(flops, 1), fetches, matrix)), 1)


def half(size: int) -> int:
    """Where to cut a size of 2 or more. The BLAS is fastest on multiples of its register tiles."""
    return size // 2 if size < 64 else (size + 16) // 32 * 16
