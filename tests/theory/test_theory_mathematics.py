"""The solver's own steps against the statements of Zhang and Li, written out here as printed."""

import numpy as np
import pytest
from systems import GREEDY, dense, minimum_norm, scattered, uneven, with_spectrum

import pykacz
from pykacz import GMBK, GRMK, problems, theory

STEPS = 25
ROUNDING = 1e-9


def with_zero_and_repeated_rows(seed):
    A, b = uneven(24, 12, seed=seed)
    A[::5], b[::5] = 0, 0
    A[1], b[1] = 3 * A[2], 3 * b[2]
    return A, b


def uniform(seed):
    problem = problems.uniform(40, 20, rng=seed)
    return problem.A, problem.b


FAMILIES = {
    "tall": lambda seed: uneven(40, 15, seed=seed),
    "wide": lambda seed: uneven(15, 40, seed=seed),
    "tiny": lambda seed: uneven(3, 3, spread=0.1, seed=seed),
    "complex": lambda seed: uneven(30, 15, complex, seed=seed),
    "badly scaled": lambda seed: uneven(30, 15, spread=2, seed=seed),
    "rank-deficient": lambda seed: with_spectrum(30, 20, np.linspace(1, 2, 12), seed=seed),
    "sparse": lambda seed: scattered(40, 25, 3, seed=seed),
    "zero rows": with_zero_and_repeated_rows,
    "uniform": uniform,
}


class System:
    def __init__(self, A, b, backend):
        self.given, self.A, self.b, self.backend = A, dense(A), np.asarray(b), backend
        self.x_true = minimum_norm(self.A, self.b)
        self.w = (abs(self.A) ** 2).sum(axis=1)
        self.rows, self.total = np.flatnonzero(self.w), self.w.sum()
        self.lambda_min = np.linalg.norm(np.linalg.pinv(self.A, 1e-12), 2) ** -2

    def solve(self, method, steps=STEPS, **options):
        """The result and its iterates. It ends before the error is mere rounding."""
        iterates = [options.get("x0", 0 * self.x_true)]

        def keep(x):
            iterates.append(x)
            if self.error2(x) < 1e-10 * self.error2(iterates[0]):
                raise StopIteration

        options = {"rng": 0, "rtol": 0, "maxiter": steps, "history": True, **options}
        result = pykacz.solve(
            self.given, self.b, method, callback=keep, backend=self.backend, **options
        )
        assert len(iterates) == result.iterations + 1 > 1
        return result, iterates

    def error2(self, x):
        return np.linalg.norm(x - self.x_true) ** 2

    def errors2(self, iterates):
        return np.array([self.error2(x) for x in iterates])

    def motzkin_set(self, x):
        r2 = abs(self.b - self.A @ x) ** 2
        return np.flatnonzero(r2 >= (r2.max() + self.w @ r2 / self.total) / 2)

    def grmk_outcomes(self, x):
        """The probability and the result of each step that GRMK can take from x."""
        rows, r = self.motzkin_set(x), self.b - self.A @ x
        d = abs(r[rows]) ** 2 / self.w[rows]
        return d / d.sum(), [x + r[i] / self.w[i] * self.A[i].conj() for i in rows]

    def least_weight(self, without=()):
        return self.w[np.setdiff1d(self.rows, without)].min()

    def theorem_1(self, rows, previous_row):
        share = self.lambda_min / self.total / self.w[rows].max()
        if previous_row is None:
            return 1 - self.least_weight() * share
        lift = self.total / (self.total - self.least_weight()) + 1
        return 1 - self.least_weight(previous_row) * share * lift / 2

    def theorem_2(self, rows, previous_rows):
        share = len(rows) * self.lambda_min / self.total / np.linalg.norm(self.A[rows], 2) ** 2
        if previous_rows is None:
            return 1 - self.least_weight() * share
        lift = self.total / (self.total - self.w[previous_rows].sum()) + 1
        return 1 - self.least_weight(previous_rows) * share * lift / 2


@pytest.fixture(params=FAMILIES)
def systems(request, backend):
    return [System(*FAMILIES[request.param](seed), backend) for seed in range(2)]


def test_error_falls_by_the_square_of_each_step(systems):
    for system in systems:
        for method in [*GREEDY, "cyclic", "rk", "skm", "quantile"]:
            iterates = system.solve(method, 12)[1]
            errors, moves = system.errors2(iterates), np.diff(iterates, axis=0)
            assert (errors[1:] <= errors[:-1] * (1 + ROUNDING)).all(), method
            gap = errors[:-1] - errors[1:] - np.linalg.norm(moves, axis=1) ** 2
            assert (abs(gap) <= 1e-8 * errors[:-1]).all(), method


def test_no_row_is_taken_twice_running(systems):
    for system in systems:
        for method in [*GREEDY, GRMK(theta=0), GMBK(xi=0.01)]:
            rows = system.solve(method)[0].history.rows
            for k in range(1, len(rows)):
                assert not np.intersect1d(rows[k - 1], rows[k]).size, method


def test_theorem_1_bounds_the_exact_expectation_and_even_every_draw(systems):
    for system in systems:
        result, iterates = system.solve("grmk")
        rows, printed = result.history.rows, []
        for k, x in enumerate(iterates[:-1]):
            assert rows[k] in system.motzkin_set(x)
            printed.append(system.theorem_1(system.motzkin_set(x), rows[k - 1] if k else None))
            odds, outcomes = system.grmk_outcomes(x)
            bound = (printed[k] + ROUNDING) * system.error2(x)
            assert odds @ system.errors2(outcomes) <= bound
            assert system.errors2(outcomes).max() <= bound
        ours = theory.step_factors(system.given, result, b=system.b)
        np.testing.assert_allclose(1 - ours, 1 - np.array(printed), 1e-7, 1e-15)
        assert (theory.step_factors(system.given, result) <= ours + 1e-15).all()


def test_theorem_2_bounds_every_block_step(systems):
    for system in systems:
        result, iterates = system.solve("gmbk")
        sets, errors = result.history.rows, system.errors2(iterates)
        for rows, x in zip(sets, iterates, strict=False):
            np.testing.assert_array_equal(rows, system.motzkin_set(x))
        printed = np.array(list(map(system.theorem_2, sets, [None, *sets])))
        assert (errors[1:] <= (printed + ROUNDING) * errors[:-1]).all()
        ours = theory.step_factors(system.given, result)
        np.testing.assert_allclose(1 - ours, 1 - printed, 1e-7, 1e-15)


@pytest.mark.parametrize(
    "method",
    [
        *GREEDY,
        GRMK(theta=0),
        pykacz.GRK(theta=0.9),
        GMBK(xi=0.05),
        GMBK(update="average"),
        pykacz.GDBK(update="average", weights="uniform"),
        pykacz.GBK(eta=0.1, update="average"),
    ],
    ids=str,
)
def test_steps_are_within_their_factors_and_those_within_the_worst_case(method):
    for make in FAMILIES.values():
        system = System(*make(2), "auto")
        result, iterates = system.solve(method)
        errors, factors = system.errors2(iterates), theory.step_factors(system.given, result)
        assert (errors[1:] <= (factors + ROUNDING) * errors[:-1]).all()
        first, later = (
            theory.convergence_factor(system.given, method, first_step=first)
            for first in (True, False)
        )
        assert factors[0] <= first + 1e-15
        assert (factors[1:] <= later + 1e-15).all()
        assert later <= first < 1


def test_the_bounds_are_attained():
    """With equal residuals on orthogonal rows nothing is lost in the proofs."""
    system = System(np.eye(5), np.ones(5), "auto")
    result, iterates = system.solve("grmk", 1)
    np.testing.assert_allclose(
        theory.step_factors(system.A, result), system.error2(iterates[1]) / 5
    )
    np.testing.assert_allclose(
        theory.step_factors(system.A, system.solve("gmbk")[0]), 0, atol=1e-15
    )


def test_bounds_from_any_start_are_about_the_nearest_solution():
    system = System(*FAMILIES["wide"](0), "auto")
    x0 = np.random.default_rng(1).standard_normal(40)
    system.x_true = x0 + minimum_norm(system.A, system.b - system.A @ x0)
    result, iterates = system.solve("grmk", x0=x0)
    rows, errors = result.history.rows, system.errors2(iterates)
    printed = list(map(system.theorem_1, map(system.motzkin_set, iterates[:-1]), [None, *rows]))
    np.testing.assert_allclose(theory.step_factors(system.A, result, b=system.b, x0=x0), printed)
    assert (errors[1:] <= printed * errors[:-1]).all()


def test_a_block_step_is_no_worse_than_any_grmk_or_motzkin_step(systems):
    for system in systems:
        for x in system.solve("grmk", 6)[1][:-1]:
            block, *single = (system.solve(m, 1, x0=x)[0].x for m in ("gmbk", "grmk", "motzkin"))
            best = system.errors2([*single, *system.grmk_outcomes(x)[1]]).min()
            assert system.error2(block) <= best + ROUNDING * system.error2(x)


def test_theta_1_takes_motzkins_row(systems):
    for system in systems:
        result, iterates = system.solve(GRMK(theta=1))
        largest = [np.argmax(abs(system.b - system.A @ x)) for x in iterates[:-1]]
        np.testing.assert_array_equal(result.history.rows, largest)
        np.testing.assert_array_equal(system.solve("motzkin")[0].history.rows, largest)


def test_grmk_draws_with_the_odds_that_theorem_1_averages_over(backend):
    system = System(np.diag([1.0, 2, 3, 6]), [10, 10.5, 11, 1], backend)
    solver, rng = pykacz.Solver(system.A, "grmk", backend=backend), np.random.default_rng(0)
    runs = [solver.solve(system.b, rtol=0, maxiter=1, rng=rng, history=True) for _ in range(400)]
    shares = np.bincount([run.history.rows[0] for run in runs]) / len(runs)
    np.testing.assert_allclose(shares, system.grmk_outcomes(np.zeros(4))[0], atol=0.07)


# What does not hold as printed.


def test_theorem_1_needs_the_first_set_in_its_first_factor(backend):
    """The k-step estimate is printed with the set of step k in the factor of step 0."""
    system = System(np.diag([1.0, 1, 2]), [10, 10, 11], backend)
    x0, x1 = system.solve("grmk", 1)[1]
    first_set, second_set = system.motzkin_set(x0), system.motzkin_set(x1)
    assert first_set.tolist() == [2]  # so x1 is the only outcome
    left = system.error2(x1) / system.error2(x0)
    printed, meant = system.theorem_1(second_set, None), system.theorem_1(first_set, None)
    np.testing.assert_allclose([printed, left, meant], [0.833, 0.869, 0.958], atol=5e-4)


def test_the_better_step_does_not_make_gmbk_faster_than_motzkin(backend):
    system = System(np.array([[-1.0, 2, 0], [-1, 2, 1], [2, 2, -2]]), [-7, -8, -2], backend)
    assert system.solve("motzkin", 1000)[0].iterations == 2
    assert system.solve("gmbk", 1000)[0].iterations > 100


def test_the_better_step_does_not_make_gmbk_faster_than_grmk(backend):
    system = System(np.array([[2.0, -1, 2], [2, 2, -1], [-2, 2, -2]]), [-8, -5, 8], backend)
    odds, first_steps = system.grmk_outcomes(np.zeros(3))
    expectations = [p @ system.errors2(ends) for p, ends in map(system.grmk_outcomes, first_steps)]
    assert odds @ expectations == pytest.approx(0.15, abs=0.005)
    assert system.error2(system.solve("gmbk", 2)[0].x) == pytest.approx(1)
