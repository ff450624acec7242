"""The program's commands, put together."""

from collections.abc import Callable
from typing import Annotated

import typer

import sympim_mpi
from sympim_mpi.cli.compare import compare
from sympim_mpi.cli.doctor import doctor
from sympim_mpi.cli.equilibrium import equilibrium
from sympim_mpi.cli.example import example
from sympim_mpi.cli.importing import import_lattice
from sympim_mpi.cli.modes import modes
from sympim_mpi.cli.plot import plot
from sympim_mpi.cli.route import route
from sympim_mpi.cli.run import restart, run, run_default
from sympim_mpi.cli.scan import scan
from sympim_mpi.cli.threshold import threshold
from sympim_mpi.cli.wake import wake

COMMANDS: tuple[Callable[..., None], ...] = (
    run,
    restart,
    threshold,
    equilibrium,
    compare,
    scan,
    modes,
    import_lattice,
    route,
    wake,
    plot,
    example,
    doctor,
)

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in COMMANDS:
    app.command("import" if command is import_lattice else None)(command)


@app.callback(invoke_without_command=True)
def program(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version and exit.")] = False,
) -> None:
    """Symplectic particle-in-mode simulation of beams in RF cavities.

    With no command, run the embedded default deck into a new folder under results/.
    For several ranks, put `mpirun -n N` in front.

    Exit status: 0 finished, 2 bad input, 75 stopped early with a checkpoint, 1 any other failure.
    """
    if show_version:
        print("sympim-mpi", sympim_mpi.__version__)
        raise typer.Exit
    if context.invoked_subcommand is None:
        run_default()
