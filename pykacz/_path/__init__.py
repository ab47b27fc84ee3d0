"""`damping_path`: the solutions for many strengths of damping, and the choice among them."""

from .entry import damping_path

__all__ = ["damping_path"]
