"""Kernels for least squares: conjugate gradients, Gram matrices, an active set and small QRs."""
