"""The command `plot`."""

from pathlib import Path
from typing import Annotated

import typer

from sympim_mpi.cli.terminal import launched_as_follower, say


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or of any study.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", metavar="DIR", help="Write there, instead of beside the results."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="NAME",
            help="A column of scan.csv to draw; by default those that the scan changes. May be repeated.",
        ),
    ] = None,
) -> None:
    """Draw the results in a folder, as PNG files and one report.html."""
    # MPI is never started, so this also works on a login node, or with no MPI library.
    if launched_as_follower():
        return
    from sympim_mpi.plots.report import write_report

    print_written(*write_report(folder.expanduser(), (output or folder).expanduser(), columns or ()))


def print_written(paths: list[Path], notes: list[str]) -> None:
    for note in notes:
        say(note)
    for path in paths:
        say(f"Wrote {path}")
