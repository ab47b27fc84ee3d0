"""The composed methods: row and block methods that one general kernel runs from their parts.

The plain greedy and single-row methods have kernels of their own, in `greedy` and `sweeps`. This
package runs the variants that those kernels lack: momentum, shrinkage, a relaxed greedy step,
random blocks, inequalities, a caller's own step, extended Kaczmarz and coordinate descent.

- `parts.py` describes a method: which rows, what step, and what follows the step.
- `stepper.py` builds the kernel from the parts, with `block_steps.py` and `keeping.py`.
- `engine.py` runs one such kernel on a consistent system.
- `fitting.py` runs the methods that also step on the columns of A, through `adjoint.py`.
"""
