"""The constants of `plan.py`, which defines the terms.

A benchmark that is named here is a section of `python -m benchmarks`.
"""

# Iterating before a direct route
# -------------------------------
# The `real` and `matrices` benchmarks show this group. On illc1033 iterating is wasted, since the
# factor is needed in the end. On lp_pds_06 and WorldCities it saves the factor.

# The fraction of a direct route's cost that is spent on iterating first. A larger fraction helps
# the problems that iterating would solve, and is wasted on the others. CGLS can stall for many
# steps and then speed up, so the fraction grows with the number of iterations that the route is
# worth. It is 0.1 for a route that costs up to 250 iterations, and 0.8 from 2000 on.
LEAST_ITERATING_FRACTION = 0.1
MOST_ITERATING_FRACTION = 0.8
ITERATING_FRACTION_PER_ITERATION = 4e-4
# The overtime of such a stage, as a fraction of the direct route's cost. It is below 1 because CGLS
# usually slows down, which makes predictions too hopeful. More overtime trusts such predictions.
# Less overtime abandons runs that had nearly converged.
OVERTIME_FRACTION = 0.6
# The same while the cost is provisional. That cost leaves out the factorisation, so it is too low.
OVERTIME_FRACTION_IF_PROVISIONAL = 3
# Plain iterations before the plan computes the column norms. A run that converges sooner saves that
# pass. More iterations delay the switch to unit columns, as on Trefethen_300.
OPENING_ITERATIONS = 10

# Starting with a direct route
# ----------------------------
# A direct route comes first if it costs no more than the shortest likely run of an iteration. That
# run takes the set-up time plus the iterations below. Larger values factor matrices that iterating
# would solve sooner. Smaller values waste iterations before a cheap factor. The `matrices`
# benchmark shows both, on ash958 and ash219. With bounds, the `nonnegative` benchmark does.
RUN_SETUP_SECONDS = 4e-4
SHORTEST_RUN_ITERATIONS = 4
SHORTEST_BOUNDED_RUN_ITERATIONS = 30
# CGLS on unit columns counts as this much longer. It needs a second run to get back to the
# minimum-norm solution, and a long run for a proof.
EXTRA_ITERATIONS_ON_UNIT_COLUMNS = 25
# A factor that a `Solver` has kept comes first if condition number × tolerance is at most this. Any
# route then finds the same x, to about this relative error. A larger value lets a used `Solver`
# answer differently from a new one. A smaller value iterates although a factor is at hand.
# tests/engines/auto/test_predictable.py covers it.
SAME_ANSWER_ERROR = 1e-3

# When a direct route fails
# -------------------------
# No benchmark is aimed at this group. tests/engines/auto/test_awkward.py has such matrices, and
# tests/engines/least_squares/bounded/test_bounded.py has them with bounds.

# The iterations that a direct route gets before the next one is tried: of conjugate gradients with
# its factor, or of Newton's method within bounds. More iterations waste time on a poor factor.
# Fewer pay for a stronger factor that was not needed.
ITERATIONS_WITH_A_FACTOR = 40
NEWTON_ITERATIONS = 12
# Once a factor has failed, iterating is unlikely to do better. The plan iterates again only if the
# next route costs over this many times as much as the failed one, and over these seconds. Smaller
# values waste iterations. Larger values start an expensive factor without trying the alternative.
MUCH_MORE_EXPENSIVE_RATIO = 8
EXPENSIVE_SECONDS = 0.05

# Sweeps
# ------
# The `auto` benchmark shows this group. Sweeps win on its tall Gaussian systems, and are wasted on
# the one with 1% noise.

# From this `Facts.tallness` on, sweeps start at once. Below it, CGLS gets the next two constants as
# its iterations and its overtime first. More CGLS delays sweeps that would win. Less CGLS sweeps
# over matrices that are so well-conditioned that CGLS is quicker.
TALLNESS_TO_SWEEP_AT_ONCE = 2
ITERATIONS_BEFORE_SWEEPS = 2
OVERTIME_ITERATIONS_BEFORE_SWEEPS = 8
# The sweeps that run before their pace is judged. Fewer judge it on too little. More are wasted if
# the sweeps are slow.
LEAST_SWEEPS = 3
# The sweeps that a solve often needs. If CGLS has gone first, sweeps are skipped unless this many
# fit in the overtime. So a larger value prefers the direct route, and a smaller value the sweeps.
USUAL_SWEEPS = 20
# A tall A counts as large if a pass costs this much. With a cheaper pass, the Python that steers a
# round of sweeps costs more than several iterations of CGLS. A larger value forgoes sweeps that
# win.
LEAST_PASS_SECONDS_TO_SWEEP = 1e-4
# With this many entries in A, sweeps come even before a cheap factor. They can converge within one
# pass, and if they fail they have cost only a small part of a pass. Neither holds for a small A.
LEAST_ENTRIES_TO_SWEEP_FIRST = 2**21
# A call with x0, and with `maxiter` up to this, gets no sweeps. On noisy data, a caller who resumes
# in such short calls could otherwise spend every call on sweeps that fail. A larger value forgoes
# sweeps that would help. No benchmark resumes a run.
SHORT_RESUMED_RUN_ITERATIONS = 50

# A sample of the rows of a very tall dense A
# -------------------------------------------
# The `real` benchmark shows this group, on the matrices of 20000×500.

# CGLS is quick if the least singular value of the sample, on unit columns, is at least this. A
# Gaussian sample has 0.3. A larger value factors needlessly, and a smaller value iterates too long.
WELL_CONDITIONED_SINGULAR_VALUE = 0.12
# CGLS then runs on unit columns if the sample's column norms span more than this ratio. A larger
# value leaves CGLS more iterations to do, and a smaller value scales columns for little gain.
SAMPLE_NORM_RATIO_TO_SCALE = 2

# An ill-posed A
# --------------
# This group trades the smoothness of an image against time. tests/engines/auto/test_plan.py pins
# the stages, and test_predictable.py beside it compares the error in x with that of `lsqr`.

# The plain iterations that come first. More delay the shifted factors. Fewer take the smooth early
# iterates away from a callback. The manual promises this number and the next.
SMOOTH_ITERATIONS = 100
# A `maxiter` up to this means that the caller regularises by stopping early, so all iterations stay
# plain. A run with bounds and a loose tolerance also gets this many plain iterations first.
LONGEST_EARLY_STOP_ITERATIONS = 1000
# Each shifted factor gets the iterations that cost half as much as the factor, within these limits.
# Fewer iterations need more factors to get down to the same singular value.
LEAST_ITERATIONS_PER_SHIFT = 12
MOST_ITERATIONS_PER_SHIFT = 200
# The least δ/‖A‖₂ for which a factor of AᴴA + δ²I resolves the shift from rounding errors.
LEAST_RELATIVE_DAMP = 1e-6
