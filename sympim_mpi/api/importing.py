"""The command `import` as a Python function."""

import os
from pathlib import Path
from typing import Any

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.importing import run_import


def import_lattice(
    lattice: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    program: str | os.PathLike[str] | None = None,
    line: str | None = None,
    energy: float | str | None = None,
    timeout: float | str = "5 min",
    comm: Any = None,
) -> dict[str, Any]:
    """Run a lattice's own program, write its maps to a file for `route.file`, and return what the command prints.

    `program` is the command's --with, and the other arguments are its flags. Under MPI, the first rank runs it.
    """
    named = None if program is None else os.fspath(program)
    return Ranks.of(comm).on_root(lambda: run_import(Path(lattice), Path(output), named, line, energy, timeout))
