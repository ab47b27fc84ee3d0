from ...._support import Array

def solve_weighted_batch(
    columns: Array, scales: Array, b: Array, cutoff: float, x: Array, figures: Array
) -> None: ...
