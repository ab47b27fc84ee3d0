"""Weights, penalties and a real x across ranks, against lstsq on the stacked system."""

from pathlib import Path

from mpi_launch import launch


def test_the_forms_combine_across_ranks():
    script = Path(__file__).parents[1] / "support" / "mpi_form_cases.py"
    assert launch(3, "-m", "mpi4py", script).count("passed") == 3
