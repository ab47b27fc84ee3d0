from ...._support import Array

class Ranking:
    def __init__(
        self, r: Array, weights: Array, total_weight: float, by_distance: bool
    ) -> None: ...

class TreeRanking(Ranking):
    def __init__(
        self, r: Array, weights: Array, total_weight: float, by_distance: bool
    ) -> None: ...
