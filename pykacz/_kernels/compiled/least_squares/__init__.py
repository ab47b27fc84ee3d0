"""Loops that minimise the objective."""
