"""Runs a method to its end: stopping, history, callbacks, progress, time limits and Ctrl-C.

An engine only iterates. It takes a batch of iterations and returns to the driver, which does
everything else between batches. One call goes through these modules:

    loop            `drive`, the entry point
    direct_first    solves all right-hand sides at once, if the plan starts with a direct route
    columns         schedules the remaining right-hand sides in waves, and calls the callback
    waves           advances the right-hand sides of one wave together
    run             solves one right-hand side, in batches with checks between them
    stopping        decides whether x is good enough, or the run must give up
    outcome         collects the outcomes, and makes the `Result`

A watcher is anything that only observes a run: a callback, a history or a progress bar. Watchers
and the clock may cut a batch short, but never change an iterate.

In the names of this package, `column` is the number of a right-hand side, a column of b.
"""
