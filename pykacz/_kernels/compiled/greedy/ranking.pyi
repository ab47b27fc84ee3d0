from ...._support import Array

class Ranking:
    def __init__(
        self, r: Array, key_weights: Array, mean_weights: Array, other_weights: Array
    ) -> None: ...

class TreeRanking(Ranking):
    def __init__(
        self, r: Array, key_weights: Array, mean_weights: Array, other_weights: Array
    ) -> None: ...
