"""The command `equilibrium`."""

from typing import Any

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cli import options
from sympim_mpi.cli.job import on_all_ranks
from sympim_mpi.cli.plot import print_written
from sympim_mpi.cli.terminal import print_table, say
from sympim_mpi.studies.figures import OF_AN_EQUILIBRIUM, closing_rows

_MODES_SHOWN = 8


def equilibrium(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find a ring's bunch profiles, phases, voltages and generator powers, without tracking."""
    with on_all_ranks() as job:
        checked = job.read_deck(deck, settings)
        folder = options.output_folder(output, deck)
        from sympim_mpi.plots.report import write_report
        from sympim_mpi.studies.equilibrium import PROFILES, run_equilibrium

        found = run_equilibrium(checked, folder, job.ranks, overwrite=overwrite)
        if not found["exists"]:
            print_table([("Equilibrium", "none"), *closing_rows(OF_AN_EQUILIBRIUM, found), ("Results", str(folder))])
            return
        print_table(closing_rows(OF_AN_EQUILIBRIUM, found))
        say()
        _show_voltages(found["voltages"])
        drawn, notes = job.ranks.on_root(lambda: write_report(folder, folder))
        say()
        print_written([folder / PROFILES] * bool(found["profiles"]) + drawn, notes)


def _show_voltages(voltages: list[dict[str, Any]]) -> None:
    strongest = sorted(voltages, key=lambda mode: -mode["voltage_V"])[:_MODES_SHOWN]
    rows = [
        (
            f"{mode['name']} of cavity {mode['cavity']}",
            with_unit(mode["voltage_V"], "V", 4),
            f"{mode['phase_deg']:.2f}°",
            with_unit(mode["beam_power_W"], "W", 4),
            "-" if mode["generator_power_W"] is None else with_unit(mode["generator_power_W"], "W", 4),
        )
        for mode in strongest
    ]
    print_table(rows, ("Mode", "Voltage", "Phase", "To the beam", "Generator"), numbers_from=1)
