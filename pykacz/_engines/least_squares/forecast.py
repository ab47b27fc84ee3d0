"""When a run of conjugate gradients is reviewed, and how many more iterations it will need."""

import math
from typing import NamedTuple

LEAST_ITERATIONS = 3
_SECONDS_BEFORE_FIRST_REVIEW, _REVIEW_GROWTH = 4e-5, 1.4
# A run that is forecast to end within so many iterations is left to, and needs only its vectors.
SHORT_RUN = 25
# With iterations this cheap, any run without a preconditioner is given that many.
_TINY_STEP_SECONDS = 4e-5
# A run that is forecast to take less than this is over before the smallest factor could be in use.
NEGLIGIBLE_SECONDS = 8e-4


class Progress(NamedTuple):
    iteration: int
    residual: float
    slope: float


class Forecast:
    """A run ends when its residual or its slope is small enough: the sooner one counts."""

    def __init__(self, residual: float, step_seconds: float, is_plain: bool) -> None:
        self._least = [Progress(0, residual, 1.0)]  # the least values up to each review
        self.next_review = LEAST_ITERATIONS + int(_SECONDS_BEFORE_FIRST_REVIEW / step_seconds)
        if is_plain and step_seconds < _TINY_STEP_SECONDS:
            self.next_review = max(self.next_review, SHORT_RUN)

    def schedule_after(self, iteration: int) -> None:
        self.next_review = max(math.ceil(_REVIEW_GROWTH * iteration), LEAST_ITERATIONS)

    def iterations_left(
        self, now: Progress, residual: float, slopes: tuple[float, ...], decrease: float
    ) -> list[float]:
        """To the residual or else to each slope, at the rate of the later half of the run.

        A small slope ends a run only once ‖r‖² falls by less than the share `decrease`.
        """
        last = self._least[-1]
        then = next(each for each in reversed(self._least) if 2 * each.iteration <= now.iteration)
        now = Progress(now.iteration, min(now.residual, last.residual), min(now.slope, last.slope))
        self._least.append(now)
        span = max(now.iteration - then.iteration, 1)
        by_residual = _spans(then.residual, now.residual, residual)
        # ‖r‖² can fall by the share (slope · κ)² at most, so the fall since then shows a least κ.
        fall = 1 - (now.residual / then.residual) ** 2 if then.residual else 0.0
        settled = then.slope * math.sqrt(decrease / fall) if fall > decrease else math.inf
        by_slopes = (_spans(then.slope, now.slope, min(slope, settled)) for slope in slopes)
        return [span * min(by_residual, by_slope) for by_slope in by_slopes]


def _spans(earlier: float, value: float, target: float) -> float:
    if value <= target:
        return 0.0
    if not (value < earlier and target > 0):
        return math.inf
    return math.log(value / target) / math.log(earlier / value)
