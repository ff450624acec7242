"""The command `wake`."""

from typing import Annotated, Any

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli import options
from sympim_mpi.cli.job import on_all_ranks
from sympim_mpi.cli.plot import print_written
from sympim_mpi.cli.terminal import explain_marks, mode_label, print_table, say

_MODES_SHOWN = 12
_FACTORS = {
    "loss_factor_V_per_C": "Loss factor (V/pC)",
    "kick_factor_x_V_per_C_m": "Kick factor x (V/pC/m)",
    "kick_factor_y_V_per_C_m": "Kick factor y (V/pC/m)",
}


def wake(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
    cavity: Annotated[
        str,
        typer.Option(
            "--cavity",
            metavar="WHICH",
            help="A cavity's name, or its table's number from 0. It has its detuning, but no scatter.",
        ),
    ] = "0",
    sigma_z: Annotated[
        str | None,
        typer.Option(
            "--sigma-z",
            metavar="LENGTH",
            help="The rms bunch length; by default the beam's or, for a point, the shortest that the modes resolve.",
        ),
    ] = None,
    beta: Annotated[
        str | None,
        typer.Option(
            "--beta",
            metavar="V/C",
            help="The bunch's speed; by default the beam's initial one. State it for a gun or a slow linac.",
        ),
    ] = None,
    distance: Annotated[
        str | None,
        typer.Option(
            "--distance",
            metavar="LENGTH",
            help="How far behind the bunch the tables reach; by default a few wavelengths.",
        ),
    ] = None,
) -> None:
    """Sum a cavity's modes into its wake and impedance, and write them as a picture and as tables for elegant."""
    with on_all_ranks() as job:
        checked = job.read_deck(deck, settings)
        folder = options.output_folder(output, deck)
        from sympim_mpi.plots.report import write_report
        from sympim_mpi.studies.wake import TABLES, run_wake

        found = run_wake(
            checked,
            folder,
            job.ranks,
            cavity=cavity,
            sigma_z=sigma_z,
            beta=beta,
            distance=distance,
            overwrite=overwrite,
        )
        _print_factors(found)
        _print_range(found)
        drawn, notes = job.ranks.on_root(lambda: write_report(folder, folder))
        say()
        print_written([*(folder / name for name in TABLES.values()), *drawn], notes)


def _print_factors(found: dict[str, Any]) -> None:
    def figures(factors: dict[str, Any]) -> list[str]:
        return [
            f"{factors[name] / 1e12:.5g}" if abs(factors[name]) > 1e-9 * abs(found[name]) else "-" for name in _FACTORS
        ]

    def share(mode: dict[str, Any]) -> float:
        return float(max(mode[name] / found[name] if found[name] else 0.0 for name in _FACTORS))

    say(
        f"cavity.{found['cavity']}, crossed at β = {found['beta']:.6g} by a Gaussian bunch of "
        f"{with_unit(found['sigma_z_m'], 'm', 4)} rms:\n"
    )
    strongest = sorted(found["modes"], key=share, reverse=True)[:_MODES_SHOWN]
    strongest.sort(key=lambda mode: mode["frequency_Hz"])
    rows = [(mode_label(mode), with_unit(mode["frequency_Hz"], "Hz", 7), *figures(mode)) for mode in strongest]
    if found["short_range"]:
        rows.append(("Short range, beyond the modes", "", *figures(found["short_range"])))
    rows.append(("Total" if found["short_range"] else f"Sum of all {len(found['modes']):,}", "", *figures(found)))
    print_table(rows, ("Mode", "Frequency", *_FACTORS.values()), numbers_from=1)
    explain_marks(strongest)


def _print_range(found: dict[str, Any]) -> None:
    """For which bunches the list of modes suffices."""
    if found["short_range"]:
        say("\nOver the bunch's length the wake is the cavity's short_range, and behind it that of the modes.")
        say("The impedance is that of the modes alone.")
        return
    top = with_unit(found["complete_to_Hz"] or found["highest_frequency_Hz"], "Hz", 4)
    shortest = with_unit(found["shortest_sigma_z_m"], "m", 3)
    extent = (
        f"The list holds every mode up to {top}, so"
        if found["complete_to_Hz"]
        else f"If no mode under {top} is missing,"
    )
    say(f"\n{extent} it suffices for bunches of {shortest} rms and longer.")
    say("That goes for the loss factor and the wake behind the bunch. Within it, higher modes always add a part.")
    if not (found["kick_factor_x_V_per_C_m"] or found["kick_factor_y_V_per_C_m"]):
        say("It has no dipole modes, so the transverse wake is missing.")
