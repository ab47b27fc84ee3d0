"""`loss="huber"` and `loss="absolute"`, each as a sequence of weighted least-squares solves.

The objective is Σ ρ(rᵢ) + ‖Lx‖², where ρ is the loss and L is the damping or the penalty matrix.
The dual uᵢ of a row is half the derivative of ρ at rᵢ. The duals give a lower bound for the
objective, and so the proof that x is near the optimum.

    fit         the entry point, which loops over the right-hand sides
    run         the iterations, the stopping test and the message for one right-hand side
    huber       the iteration for Huber's loss, and for the absolute loss of complex residuals
    absolute    the iteration for the absolute loss of real residuals
    losses      the two losses, and the lower bound
    system      the residuals and the weighted solves that the iterations are made of
    scale       estimates of the size of the noise
"""

from .fit import check_loss, fit_robustly
from .scale import robust_noise

__all__ = ["check_loss", "fit_robustly", "robust_noise"]
