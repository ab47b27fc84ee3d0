"""Decides when a run is over, and which status the run may claim.

An engine only suggests that x may be good enough. The driver then makes a check: it recomputes the
residual from x and applies a stopping test. No test trusts a residual that an engine has updated by
recurrence, since rounding lets such a residual drift from the true one.

The notation in this package is:

    r = b − Ax                      the residual
    F(x)² = ‖r‖² + damp²‖x‖²        F is the objective
    g = Aᴴr − damp²x                the gradient: the direction in which F falls fastest
    excess = F(x)² − min F²         the minimum is over all x within the bounds
    ε                               the machine epsilon of the problem

Row weights and a penalty matrix are already part of A and b here. A run without damping can succeed
in two ways:

- `CONVERGED`: ‖r‖ ≤ max(rtol·‖b‖, atol).
- `LEAST_SQUARES`: ‖r‖ is larger, but g is small and there is a proof that F(x) is at most
  (1 + 100·rtol) times the minimum. The modules call this inequality "the promise". At the default
  rtol, the promise is an objective within 0.1% of the minimum. For a tighter rtol, only that 0.1%
  is strictly proven.

An epoch is the number of iterations in which each equation, or each unknown, has had one turn.

Read the modules in this order:

    conditions      the inequalities that the tests are made of
    criteria        the tests on the residual, on the damped gradient and on the error
    optimality      the proof of the promise; `duality` adds a proof that uses the bounds on x
    dominant_part   a stricter test for a b in which one part dwarfs the rest
    inequalities    the test for lower ≤ Ax ≤ upper
    outliers        the test of the quantile method
    choice          which test a run gets
    stalls          when to give up
    noise           the test of stop="noise"
"""
