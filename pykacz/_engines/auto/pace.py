"""Whether an iteration that has used up its stage is about to arrive."""

import math
import operator


class Pace:
    """An iteration arrives when any of its gaps has fallen to 1, such as ‖r‖ over its target."""

    def __init__(self, gaps: tuple[float, ...], iteration: int = 0) -> None:
        self._marks = [(iteration, gaps)]  # the least gaps up to each of some iterations

    def mark(self, iteration: int, gaps: tuple[float, ...]) -> None:
        self._marks.append((iteration, tuple(map(min, gaps, self._marks[-1][1]))))

    def rescale(self, gaps: tuple[float, ...]) -> None:
        """The targets have moved, so that the last gaps are now these. The rates stay."""
        shifts = [
            new / old if 0 < old < math.inf else 1
            for new, old in zip(gaps, self._marks[-1][1], strict=True)
        ]
        self._marks = [(at, tuple(map(operator.mul, old, shifts))) for at, old in self._marks]

    def iterations_left(self) -> float:
        """At the rate of the later half of the iterations."""
        now, gaps = self._marks[-1]
        first_half = [each for each in self._marks if 2 * each[0] <= now + 1]
        then, earlier = (first_half or self._marks[:1])[-1]
        return max(now - then, 1) * min(map(_spans, earlier, gaps))


def _spans(earlier: float, gap: float) -> float:
    """How many more times the gap has to fall by the factor by which it has just fallen."""
    if gap <= 1:
        return 0.0
    return math.log(gap) / math.log(earlier / gap) if gap < earlier < math.inf else math.inf
