"""The greedy methods, which choose the rows of each step from the whole residual r = b − Ax.

Most of a step's time goes into bringing r up to date. A *strategy* is one way to do that.

- `engine.py` puts a rule, a step and a strategy together into a kernel, and runs the kernel.
- `strategies.py` has the strategies and their costs, and chooses the cheapest one.
- `kept.py` lets later solves and other right-hand sides reuse what a strategy has built.
- `gram.py` and `products.py` hold and compute rows of the Gram matrix, which here is AAᴴ.

A row's *weight* is its squared norm, plus damp² if there is damping.
"""
