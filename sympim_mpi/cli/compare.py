"""The command `compare`."""

from typing import Any

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.cli import options
from sympim_mpi.cli.job import STOPPED, on_all_ranks
from sympim_mpi.cli.progress import progress_report
from sympim_mpi.cli.terminal import explain_marks, mode_label, print_table, say

_MODES_SHOWN = 12
_BEAM = {
    "energy_gain_eV": "Energy gain",
    "energy_spread_eV": "Energy spread",
    "emittance_x_m": "Emittance x",
    "emittance_y_m": "Emittance y",
    "sigma_x_m": "Size x",
    "sigma_y_m": "Size y",
    "sigma_t_s": "Duration",
    "kick_x_eV": "Kick x",
    "kick_y_eV": "Kick y",
}


def compare(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    stop_after: options.StopAfter = None,
    walltime: options.Walltime = None,
) -> None:
    """Run a deck in the thick, the linear and the thin model, and show how they differ."""
    with StopRequest(), on_all_ranks() as job:
        steps = options.read_steps(stop_after)
        seconds = options.read_walltime(walltime)
        parsed = job.read_deck(deck, settings)
        folder = options.output_folder(output, deck)
        from sympim_mpi.studies.compare import run_comparison

        with progress_report() as progress:
            summary = run_comparison(
                parsed, folder, job.ranks, resume=resume, overwrite=overwrite, stop_after=steps,
                walltime=seconds, progress=progress,
            )  # fmt: skip
        if summary["status"] == "stopped":
            say(f"Stopped. To continue the runs in {folder}, give the same command with --resume.")
            raise typer.Exit(STOPPED)
        _show(summary)
        say(f"Results: {folder}")


def _show(summary: dict[str, Any]) -> None:
    beam = summary["beam"]
    modes = summary["modes"]
    rows = [_row(label, beam[name], name.rpartition("_")[2]) for name, label in _BEAM.items()]
    if any(lost := [beam["lost"][model] for model in ("thick", "linear", "thin")]):
        rows.append(("Lost macroparticles", *("-" if count is None else f"{count:,}" for count in lost), "-", "-"))
    several_cavities = len({mode["cavity"] for mode in modes}) > 1
    fullest = sorted(modes, key=lambda mode: -max(mode["energy_J"]["thick"], mode["energy_J"]["thin"]))
    for mode in fullest[:_MODES_SHOWN]:
        label = f"Energy in {mode_label(mode)}" + f" of cavity {mode['cavity']}" * several_cavities
        rows.append(_row(label, mode["energy_J"], "J"))
    print_table(rows, ("", "Thick", "Linear", "Thin", "Linear − thick", "Thin − thick"), numbers_from=1)
    explain_marks(fullest[:_MODES_SHOWN])
    if len(modes) > _MODES_SHOWN:
        say(f"The other {len(modes) - _MODES_SHOWN:,} modes are in summary.json.")


def _row(label: str, figures: dict[str, Any], unit: str) -> tuple[str, ...]:
    values = (with_unit(figures[model], unit) for model in ("thick", "linear", "thin"))
    differences = (figures[name] for name in ("linear_difference", "relative_difference"))
    return label, *values, *("-" if difference is None else f"{100 * difference:+.3g} %" for difference in differences)
