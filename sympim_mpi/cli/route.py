"""The command `route`."""

from math import isnan
from typing import TYPE_CHECKING, Annotated

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli import options
from sympim_mpi.cli.job import on_all_ranks
from sympim_mpi.cli.plot import print_written
from sympim_mpi.cli.terminal import print_table, say

if TYPE_CHECKING:
    from sympim_mpi.studies.optics import RouteOptics

_PASSAGES_SHOWN = 16
_ORIGINS = {
    "periodic": "periodic, since the route closes",
    "given": "as --twiss gives them",
    "beam": "the beam's",
    "file": "the lattice file's",
    "assumed": "assumed, since nothing states them; --twiss does",
}


def route(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    twiss: Annotated[
        str | None,
        typer.Option(
            "--twiss", metavar="KEY=VALUE,...", help="The optics at the start, like beta_x=5,alpha_x=-1 (SI)."
        ),
    ] = None,
) -> None:
    """Show the route before any beam is tracked: each passage's time, energy and phase, and the optics."""
    with on_all_ranks() as job:
        from sympim_mpi.deck.settings import read_numbers

        start = read_numbers("--twiss", twiss or "", "beta_x=5,beta_y=8")
        parsed = job.read_deck(deck, settings)
        from sympim_mpi.plots.route import check_route_files, write_route
        from sympim_mpi.studies.optics import find_optics

        folder = options.output_folder(output, deck)
        job.ranks.on_root(lambda: check_route_files(folder))
        optics = find_optics(parsed, job.ranks, start)
        if parsed.title:
            say(parsed.title + "\n")
        _print_passages(optics)
        _print_optics(optics)
        _print_summary(optics)
        print_written(job.ranks.on_root(lambda: write_route(optics, parsed.title, folder)), [])


def _print_passages(optics: "RouteOptics") -> None:
    rows: list[tuple[str, ...]] = [
        (
            name[:24],
            str(cavity),
            str(number),
            f"{position:.3f} m",
            with_unit(time, "s", 7),
            with_unit(before, "eV", 6),
            with_unit(after, "eV", 6),
            "-" if isnan(phase) else f"{round(phase, 2) + 0.0:.2f}".replace("-180.00", "180.00"),
        )
        for name, cavity, number, position, time, before, after, _, phase in zip(*optics.passages.values(), strict=True)
    ]
    if len(rows) > _PASSAGES_SHOWN:
        half = _PASSAGES_SHOWN // 2
        rows[half:-half] = [(f"({len(rows) - 2 * half:,} more)", *[""] * 7)]
    if rows:
        header = ("Name", "Cavity", "Pass", "Position", "Time", "Energy in", "Energy out", "Phase (deg)")
        print_table(rows, header, numbers_from=1)
        say()


def _print_optics(optics: "RouteOptics") -> None:
    rows = []
    for label, quantity in (("beta", "beta_{}_m"), ("alpha", "alpha_{}"), ("dispersion", "dispersion_{}_m")):
        for plane in "xy":
            values = optics.path[quantity.format(plane)]
            if label != "dispersion" or abs(values).max() > 1e-9:
                peak = abs(values).argmax()
                figures = (f"{round(values[row], 8) + 0.0:.5g}" for row in (0, -1, peak))
                place = f"{optics.path['position_m'][peak]:.3f} m"
                rows.append((f"{label} {plane}" + " (m)" * quantity.endswith("_m"), *figures, place))
    print_table(rows, ("", "Start", "End", "Largest", "at"), numbers_from=1)
    if "matrix" in optics.path["kind"]:
        say("The optics within a matrix are not known, and may be larger.")
    say()


def _print_summary(optics: "RouteOptics") -> None:
    found = optics.summary
    advances = (found[f"tune_{plane}"] or optics.path[f"phase_{plane}_turns"][-1] for plane in "xy")
    rows = [
        ("Length", f"{found['length_m']:.3f} m, in {with_unit(found['flight_time_s'], 's', 7)}"),
        ("Elements", f"{found['elements']:,}"),
        ("Cavities (passages)", f"{found['cavities']:,} ({found['passages']:,})"),
        ("Optics at the start", _ORIGINS[found["start"]]),
        ("Tunes" if found["tune_x"] else "Phase advance (turns)", "{:.4f} in x, {:.4f} in y".format(*advances)),
    ]
    if found["momentum_compaction"] is not None:
        rows.append(("Momentum compaction", f"{found['momentum_compaction']:.5g}"))
    if found["coupled"]:
        rows.append(("Coupling", "x and y are coupled; each beta is that of one mode, in its own plane"))
    print_table(rows)
