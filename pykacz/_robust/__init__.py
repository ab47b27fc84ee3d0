"""`loss="huber"` and `loss="absolute"`, each as a sequence of weighted least-squares solves."""

from .fit import check_loss, fit_robustly
from .scale import robust_noise

__all__ = ["check_loss", "fit_robustly", "robust_noise"]
