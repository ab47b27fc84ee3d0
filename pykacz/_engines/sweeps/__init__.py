"""The methods that go through the rows of A without keeping the residual r = b − Ax.

- `engine.py` runs the single-row methods: `cyclic`, `rk`, `skm` and `quantile`.
- `gathered.py` takes their steps for several right-hand sides at once.
- `chunked.py` takes the steps of `cyclic` on a matrix that stays on disk.
- `between.py` applies `prox` or the bounds after each sweep.
- `simultaneous.py` runs SIRT and SART.
- `accelerated.py` is the route "sweeps" of the default solver.
"""
