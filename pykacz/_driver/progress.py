"""A progress bar toward the tolerance."""

import math
import sys
from typing import Any

from .._engines.base import Engine
from .._problem.pass_watch import PASS_WATCHER
from .._problem.system import System
from .._support import Array


def fraction_done(
    engine: Engine, system: System, first: float, error_target: float, counted: float
) -> float:
    """Return the progress toward the tolerance, from 0 to 1 on a logarithmic scale.

    `first` is the first iterate's measure as a multiple of the tolerance. `counted` is the fraction
    of maxiter that has been used, and the result is at least about that.
    """
    left = math.inf
    if engine.target > 0:
        left = engine.estimate / engine.target
    elif error_target > 0:
        left = system.error_norm(engine.shown_solution(), is_shared=False) / error_target
    if not (1 < first < math.inf and left < math.inf):
        return counted
    return min(max(1 - math.log(max(left, 1)) / math.log(first), counted), 0.999)


class ProgressBar:
    """A tqdm bar that shows the mean progress of all right-hand sides."""

    def __init__(self, label: str, columns: int) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "progress=True needs tqdm: `pip install tqdm`, or install pykacz with its extra, "
                'as in `pip install ".[progress]"`'
            ) from None
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        is_hidden = sys.stderr is None  # as in a program without a console
        self._bar: Any = tqdm(
            total=1000, desc=label, bar_format=layout, miniters=0, disable=is_hidden
        )
        self._fractions, self._total, self._iterations = [0] * columns, 0, 0  # in thousandths
        self._passes = 0
        self._watching = PASS_WATCHER.set(self.show_pass)

    def show(self, column: int, fraction: float, iterations: int) -> None:
        self._total += int(1000 * fraction) - self._fractions[column]
        self._fractions[column] = int(1000 * fraction)
        self._iterations = max(self._iterations, iterations)
        self._bar.set_postfix_str(f"{self._iterations} iterations", refresh=False)
        self._bar.update(max(0, self._total // len(self._fractions) - self._bar.n))

    def show_pass(self, fraction: float) -> None:
        """Show how far a pass over a store has got. One such pass can take a long time."""
        self._bar.set_postfix_str(f"pass {self._passes + 1} over A: {fraction:.0%}", refresh=False)
        self._passes += fraction == 1
        self._bar.update(0)

    def show_ended(self, has_ended: Array) -> None:
        """Mark the right-hand sides that a direct route has solved, before any run begins."""
        self._fractions = (1000 * has_ended).tolist()
        self._total, self._iterations = sum(self._fractions), int(has_ended.any())
        if self._total:
            self.show(int(has_ended.argmax()), 1.0, 1)

    def close(self) -> None:
        PASS_WATCHER.reset(self._watching)
        self._bar.close()
