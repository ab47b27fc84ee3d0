"""The default solver, `auto`. It first decides what to do, and then does it.

A route is one way to solve: Kaczmarz sweeps, CGLS, or a direct route, which factors A and solves
with the factor. A stage is a route with limits on how long it may run. The plan is a sequence of
stages. A cost is always a time in seconds that is estimated from sizes, and never measured.

Start with `plan.py`. These modules decide:

    plan.py         the stages, as a pure function of the facts and the wishes
    tuning.py       the constants of the plan
    facts.py        the facts: what the plan knows about A
    ill_posed.py    one of the facts: the guess whether A is like a blur or a scan
    wishes.py       the wishes: what the plan knows about the other arguments of the call
    routes.py       the table of routes
    candidates.py   the direct routes that are left to try, in order of cost

These run the plan:

    direct_start.py runs a first stage that is direct, on all right-hand sides at once
    executor.py     runs all the stages on one right-hand side
    allowance.py    tells the executor when a stage is over
    pace.py         predicts how many more iterations a run needs
    stage_log.py    records the stages for `Result.plan`
"""
