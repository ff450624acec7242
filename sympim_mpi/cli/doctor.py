"""The command `doctor`."""

import os
import platform
import shutil
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING

from sympim_mpi.base.errors import InputError, RunError
from sympim_mpi.cli.job import on_all_ranks
from sympim_mpi.cli.terminal import print_table, say

if TYPE_CHECKING:
    from sympim_mpi.base.parallel import Ranks

_PACKAGES = ("sympim-mpi", "numpy", "scipy", "numba", "mpi4py", "h5py", "ngsolve")


def doctor() -> None:
    """Report on MPI, HDF5 and versions, and say what to mend. Run it under the launcher that you will use."""
    rows = [("Python", f"{platform.python_version()} ({sys.executable})")]
    rows += [(package, _version(package) or "not installed") for package in _PACKAGES]
    try:
        with on_all_ranks() as job:
            found, advice = _examine(job.ranks)
            print_table(rows + found)
            say("\n" + ("\n".join(f"To mend: {line}" for line in advice) or "Nothing to mend."))
    except (InputError, RunError):  # no MPI, or the wrong launcher: the versions help to find out why
        print_table(rows)
        raise


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _examine(ranks: "Ranks") -> tuple[list[tuple[str, str]], list[str]]:
    """Rows for the report, and advice. Collective, so it also shows that the ranks reach each other."""
    import h5py

    from sympim_mpi.base.parallel import mpi_library

    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    nodes: dict[str, list[set[int]]] = {}
    for node, allowed in ranks.gather((platform.node(), set(cores))):
        nodes.setdefault(node, []).append(allowed)
    wheel = _version("mpich")
    on_path = shutil.which("mpirun")
    beside_python = shutil.which("mpirun", path=Path(sys.executable).parent)
    threads = os.environ.get("OMP_NUM_THREADS", "1")
    parallel = "yes" if h5py.get_config().mpi else "no; all ranks write at once through MPI-IO instead"
    rows = [
        ("HDF5", h5py.version.hdf5_version),
        ("Parallel HDF5", parallel),
        ("MPI library", mpi_library() + ", from the mpich wheel" * bool(wheel)),
        ("Launcher", beside_python or on_path or "no mpirun found"),
        ("Ranks", f"{ranks.size} on {len(nodes)} node" + "s" * (len(nodes) > 1)),
        ("Threads per rank", threads),
    ]

    advice = []
    for node, members in nodes.items():
        if len(members) > (count := len(set().union(*members))):
            advice.append(f"{len(members)} ranks share {count} cores on {node}, which is slow. Start fewer.")
            break
    if beside_python and on_path and not os.path.samefile(beside_python, on_path):
        advice.append(f"`mpirun` on the PATH is {on_path}, which may belong to another library. Use {beside_python}.")
    if wheel and len(nodes) > 1:
        advice.append("The mpich wheel hides the site's MPI and its fast network. Run `pip uninstall mpich`.")
    if threads != "1" and ranks.size > 1:
        advice.append(f"OMP_NUM_THREADS is {threads}, so the ranks compete for cores. Unset it.")
    return rows, advice
