"""How many more iterations conjugate gradients will need, from how the last ones went."""

import math

from .conjugate import ConjugateEngine


class Forecast:
    """A run ends when its residual or its slope is small enough: the sooner one counts."""

    def __init__(self, engine: ConjugateEngine) -> None:
        self._engine = engine
        self._marks = [(0, engine.residual_norm, 1.0)]  # the least values so far

    def iterations_left(
        self, iteration: int, residual: float, slopes: tuple[float, ...]
    ) -> list[float]:
        """To the residual or else to each slope, at the rate of the later half of the run."""
        engine, marks = self._engine, self._marks
        now = iteration, min(engine.residual_norm, marks[-1][1]), min(engine.slope, marks[-1][2])
        then = next(mark for mark in reversed(marks) if 2 * mark[0] <= iteration)
        marks.append(now)
        span = max(iteration - then[0], 1)
        by_residual = _spans(then[1], now[1], residual)
        return [span * min(by_residual, _spans(then[2], now[2], slope)) for slope in slopes]


def _spans(earlier: float, value: float, target: float) -> float:
    if value <= target:
        return 0.0
    if not (value < earlier and target > 0):
        return math.inf
    return math.log(value / target) / math.log(earlier / value)
