"""The command `import`."""

from pathlib import Path
from typing import Annotated

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli.job import on_all_ranks
from sympim_mpi.cli.terminal import print_table, say


def import_lattice(
    lattice: Annotated[
        Path, typer.Argument(metavar="LATTICE", help="A lattice of Bmad, elegant or MAD-X.", show_default=False)
    ],
    output: Annotated[
        Path, typer.Option("--output", metavar="FILE", help="The file to write, for route.file.", show_default=False)
    ],
    program: Annotated[
        str | None,
        typer.Option("--with", metavar="PROGRAM", help="The program to run; by default tao, elegant or madx."),
    ] = None,
    line: Annotated[
        str | None, typer.Option("--line", metavar="NAME", help="The line; by default the one that the file uses.")
    ] = None,
    energy: Annotated[
        str | None,
        typer.Option("--energy", metavar="ENERGY", help="The kinetic energy at the start, if the file states none."),
    ] = None,
    timeout: Annotated[
        str, typer.Option("--timeout", metavar="TIME", help="How long the program may take before it is stopped.")
    ] = "5 min",
) -> None:
    """Run a lattice's own program, and write the maps between its cavities to a file that a deck can name."""
    with on_all_ranks() as job:
        from sympim_mpi.importing import run_import
        from sympim_mpi.importing.orbit import some

        found = job.ranks.on_root(lambda: run_import(lattice, output, program, line, energy, timeout))
        energies = (with_unit(found[f"kinetic_energy_{end}_eV"], "eV", 7) for end in ("in", "out"))
        names = f": {some(found['cavities'])}" if found["cavities"] else ""
        print_table(
            [
                ("Line", f"{found['line']}, {'a ring, ' * found['closes']}by {found['program']}"),
                ("Length", f"{found['length_m']:.3f} m, in {with_unit(found['flight_time_s'], 's', 7)}"),
                ("Kinetic energy", " to ".join(energies)),
                ("Cavities (passages)", f"{len(found['cavities']):,} ({found['passages']:,}){names}"),
                ("Modes", f"{found['modes']:,}, beside the fundamentals"),
                ("Against the program", f"{found['matrix_error']:.0e} in the whole matrix, "
                 f"{found['energy_error']:.0e} in the last momentum"),
            ]
        )  # fmt: skip
        say(f"\nWrote {output}")
