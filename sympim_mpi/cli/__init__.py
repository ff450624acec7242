"""The command line. A command is a function in a file of its own, named in `app.COMMANDS`."""

import atexit
import gc
import io
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from sympim_mpi.base.errors import InputError, RunError


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the program with these arguments, or with the process's own, and exit."""
    # The ranks already fill the cores. OpenBLAS and MKL read the first, once, when NumPy loads them.
    for variable in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Python would spend half a second on searching the libraries for garbage, while it loads them and at the exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    from sympim_mpi.cli.app import app
    from sympim_mpi.cli.job import BAD_INPUT, FAILED, exit_status
    from sympim_mpi.cli.terminal import launched_as_follower, muted, tell

    follower = launched_as_follower()
    status: str | int | None = 0
    with muted(follower):
        try:
            app(arguments, prog_name="sympim-mpi")
        except SystemExit as end:
            status = end.code
        except (InputError, RunError) as error:
            tell("error", str(error))
            status = exit_status(error)
    if follower and status in (FAILED, BAD_INPUT):
        time.sleep(1)  # A launcher may kill all at the first failure, before the first process has spoken.
    sys.exit(status)
