"""Starts MPI ranks on this machine, under a time-out."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TIME_OUT = 240


def require_mpi():
    """The path of mpiexec. Without MPI the test is skipped, or fails if PYKACZ_REQUIRE_MPI=1."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    needs = {name: importlib.util.find_spec(name) for name in ("mpi4py", "threadpoolctl")}
    missing = [name for name, found in {"mpiexec": mpiexec, **needs}.items() if not found]
    if missing:
        give_up = pytest.fail if os.environ.get("PYKACZ_REQUIRE_MPI") == "1" else pytest.skip
        give_up(f"needs {', '.join(missing)}")
    return mpiexec


def launch(size, *arguments, cwd=None, **variables):
    """What `size` ranks of Python print."""
    command = [require_mpi(), "-n", str(size), sys.executable, "-W", "error", *map(str, arguments)]
    # Open MPI refuses more ranks than cores; the second name is that of version 5.
    environment = os.environ | {
        **variables,
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            output, _ = process.communicate(timeout=TIME_OUT)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets mpiexec end its ranks
            output, _ = process.communicate(timeout=30)
            pytest.fail(f"{size} ranks hung:\n{output[-3000:]}")
    assert process.returncode == 0, output[-3000:]
    return output
