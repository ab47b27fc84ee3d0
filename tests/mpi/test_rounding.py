"""Ranks whose sums, builds or libraries round differently."""

from pathlib import Path

from mpi_launch import launch

SUPPORT = Path(__file__).parents[1] / "support"
# With three ranks, this all-reduce of MPICH's gives them sums that differ.
UNEVEN_SUMS = {
    "MPIR_CVAR_IALLREDUCE_INTRA_ALGORITHM": "tsp_recexch_single_buffer",
    "MPIR_CVAR_IALLREDUCE_RECEXCH_KVAL": "3",
}


def test_the_group_keeps_its_promises():
    output = launch(3, "-m", "mpi4py", SUPPORT / "mpi_group_checks.py", **UNEVEN_SUMS)
    assert output.count("passed") == 3
