"""No answer is called converged and wrong, on problems with the structure of real ones.

PYKACZ_STRUCTURED_SOLVES sets how many are drawn, for a longer run than the suite's.
"""

import os

import pytest
from structured import draw, fault
from systems import solve_quietly

SOLVES, PARTS = int(os.environ.get("PYKACZ_STRUCTURED_SOLVES", "600")), 2


@pytest.mark.parametrize("part", range(PARTS))
def test_answers_are_right_and_few_stall(part, backend):
    seeds = range(part, SOLVES if backend == "compiled" else SOLVES // 5, PARTS)
    faults, unconverged = {}, []
    for seed in seeds:
        problem = draw(seed)
        result = solve_quietly(problem.given, problem.b, backend=backend, **problem.options)
        if not result.converged:
            unconverged.append(seed)
        elif found := fault(problem, result):
            faults[seed] = f"{problem.family}, {result.method}: {found}"
    assert not faults
    assert len(unconverged) <= 1 + len(seeds) / 100, unconverged


@pytest.mark.parametrize(
    "seed",
    [
        *(3597, 15664, 19811),  # removing the null part leaves an x whose rounding spoils the fit
        *(3908, 11685, 13500, 17823, 19110),  # the singular values have no gap at the cut-off
        *(5281, 9746),  # faint damping, with dependent columns in unlike units
    ],
)
def test_rare_draws_that_tempt_a_false_proof(seed, backend):
    problem = draw(seed)
    result = solve_quietly(problem.given, problem.b, backend=backend, **problem.options)
    assert not (result.converged and fault(problem, result))
