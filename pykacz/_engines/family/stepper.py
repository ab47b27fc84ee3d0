"""Builds the kernel of a composed method from its parts, for one system."""

import math

import numpy as np

from ..._kernels.interface.family import Equations
from ..._kernels.interface.greedy import Rule
from ..._problem.system import System
from ..._support import Array
from ..base import Goal
from ..greedy.custom_rule import CustomChoice
from ..greedy.engine import BLOCK_STEPS_IN_AN_EPOCH, PYTHON_CALL_SECONDS
from ..greedy.nonempty_rows import AllRows
from ..sweeps.engine import LEAST_WINDOW_ROWS
from .block_steps import blocks_of
from .keeping import Keeping
from .parts import Parts


class Stepper:
    """A `Composed` kernel for one system, with its estimated cost and its way to keep r.

    The kernel moves x in place. If y is given, each step x += Aᴴη also adds its coefficients η to
    y. With `wants_only_y`, the caller has no use for x, and the kernel may stop updating it.

    Under a row rule, the kernel estimates ‖r‖ from the residuals of the last *window* of steps.
    """

    def __init__(
        self,
        system: System,
        parts: Parts,
        goal: Goal,
        equations: Equations,
        x: Array,
        y: Array | None = None,
        wants_only_y: bool = False,
    ) -> None:
        problem, backend, rows = system.problem, system.problem.backend, system.problem.rows
        self._keeping = keeping = Keeping(system, parts, goal, needs_x=not wants_only_y)
        r, rule = np.zeros(problem.m, problem.dtype), parts.rule
        if isinstance(rule, Rule):
            rule = backend.GreedyRule(r, rows.weights, rows.total_weight, rule, system.rng)
        elif parts.is_greedy:
            choose = CustomChoice(rule, system, problem.shared(AllRows), r)
            rule = backend.CalledRule(r, rows.weights, choose)
        z = _unshrunk(x, system, parts.motion.shrink)
        mover = backend.Mover(
            rows.kernel, x, z, y, problem.damp, parts.motion, system.lower, system.upper
        )
        usable = problem.m if parts.rows is None else len(parts.rows)
        per_step = usable / (len(parts.partition.edges) - 1) if parts.partition else 1
        self._longest_window = math.ceil(max(usable, LEAST_WINDOW_ROWS) / per_step)
        self.kernel = backend.Composed(
            rows.kernel,
            rows.weights,
            rows.total_weight,
            equations,
            rule,
            blocks_of(system, parts, x, r, needs_coefficients=y is not None),
            mover,
            r,
            y if wants_only_y and y is not None else x,
            math.ceil(min(usable, max(2 * problem.n, LEAST_WINDOW_ROWS)) / per_step),
        )
        if keeper := keeping.first():
            self.kernel.keep(keeper, True)
        self.epoch = math.ceil(usable / per_step)
        if parts.is_greedy or parts.rows_read:
            takes_blocks = parts.update.is_block and not callable(parts.rule)
            self.epoch = BLOCK_STEPS_IN_AN_EPOCH if takes_blocks else 2 * min(usable, problem.n)
        row_seconds = problem.pass_seconds / problem.m + 1e-8
        self.step_seconds = (
            keeping.step_seconds
            + (3 * per_step + parts.rows_read) * row_seconds
            + 1e-9 * (parts.motion.remembers * problem.n + parts.is_greedy * problem.m)
            + (PYTHON_CALL_SECONDS if callable(parts.rule) else backend.STEP_OVERHEAD)
        )

    def prepare_batch(self) -> float:
        """Turn to the Gram matrix if that is due. Returns the steps left until it is due."""
        keeping = self._keeping
        if self.kernel.steps >= keeping.gram_from:
            self.kernel.keep(keeping.with_gram(), not keeping.may_skip_x)
            keeping.gram_from = math.inf
        return keeping.gram_from - self.kernel.steps

    def lengthen_window(self) -> None:
        """Estimate ‖r‖ from twice as many steps, after a misleading estimate has cost a pass."""
        self.kernel.window = min(2 * self.kernel.window, self._longest_window)


def _unshrunk(x: Array, system: System, shrink: float) -> Array:
    """The first z of sparse Kaczmarz, for which soft(z, shrink) = x.

    Without x0 it is 0. Only that start leads to the least shrink·‖x‖₁ + ½‖x‖².
    """
    if not shrink:
        return x
    if system.x0 is None:
        return np.zeros_like(x)
    return (x + shrink * (x / np.where(x != 0, np.abs(x), 1))).astype(x.dtype)
