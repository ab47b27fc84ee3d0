"""Least squares within bounds: a projected iteration, and Newton steps to finish it."""
