"""The commands `run` and `restart`, and the run with no arguments.

Each enters a StopRequest first, so that a signal during set-up is kept, and wall time counts from the start.
"""

import itertools
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sympim_mpi import examples
from sympim_mpi.cli import options
from sympim_mpi.cli.job import STOPPED, Job, on_all_ranks
from sympim_mpi.cli.ports import port_rows
from sympim_mpi.cli.progress import progress_report
from sympim_mpi.cli.scan import continue_scan
from sympim_mpi.cli.terminal import print_table, say, with_unit
from sympim_mpi.errors import InputError, RunError
from sympim_mpi.stopping import StopRequest

if TYPE_CHECKING:
    from sympim_mpi.deck import Deck

_MODES_SHOWN = 6


def run(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Continue from DIR's checkpoint if there is one, and start otherwise."),
    ] = False,
    overwrite: options.Overwrite = False,
    stop_after: options.StopAfter = None,
    walltime: options.Walltime = None,
) -> None:
    """Run a deck."""
    with StopRequest(), on_all_ranks() as job:
        _run(
            job,
            job.read_deck(deck, settings),
            options.output_folder(output, deck),
            resume=resume,
            overwrite=overwrite,
            stop_after=options.read_steps(stop_after),
            walltime=options.read_walltime(walltime),
        )


def restart(
    source: Annotated[
        Path, typer.Argument(metavar="DIR_OR_CHECKPOINT", help="A run's or a scan's folder, or a checkpoint.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", metavar="DIR", help="Continue in this folder instead of the run's own."),
    ] = None,
    settings: options.Settings = None,
    stop_after: options.StopAfter = None,
    walltime: options.Walltime = None,
) -> None:
    """Continue a run from its checkpoint, or a scan, without the deck."""
    with StopRequest(), on_all_ranks() as job:
        steps, seconds = options.read_steps(stop_after), options.read_walltime(walltime)
        job.origin = str(source)
        from sympim_mpi import runner
        from sympim_mpi.studies.scan.folder import holds_a_scan

        if job.ranks.on_root(lambda: holds_a_scan(source)):
            if output or settings or stop_after:
                raise InputError(f"{source}: a scan continues as it began. Leave out --output, --set and --stop-after.")
            return continue_scan(job, source, seconds)
        with progress_report() as progress:
            summary, folder = runner.restart(
                source,
                settings or [],
                job.ranks,
                output=output,
                stop_after=steps,
                walltime=seconds,
                progress=progress,
            )
        _close(summary, folder)


def run_default() -> None:
    with StopRequest(), on_all_ranks() as job:
        _run(job, job.read_example(examples.DEFAULT, None), job.ranks.on_root(_new_folder))


def _run(job: Job, deck: "Deck", folder: Path, **flags: Any) -> None:
    from sympim_mpi import runner

    with progress_report() as progress:
        summary = runner.run(deck, folder, job.ranks, progress=progress, **flags)
    _close(summary, folder)


def _new_folder() -> Path:
    """Make the first of results/default, results/default-2, ... that does not exist."""
    try:
        options.RESULTS.mkdir(exist_ok=True)
        for number in itertools.count(1):
            folder = options.RESULTS / (examples.DEFAULT if number == 1 else f"{examples.DEFAULT}-{number}")
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
    except OSError as error:
        raise RunError(
            f"{error.filename}: the folder cannot be made ({error.strerror}). "
            f"Start elsewhere, or use `run {examples.DEFAULT} --output DIR`."
        ) from None
    return folder


def _close(summary: dict[str, Any], folder: Path) -> None:
    """Print the closing table, and exit with the run's status."""
    beam, stopped = summary["beam"], summary["status"] == "stopped"
    step = with_unit(summary["step_s"], "s", 4)
    say(f"{'Stopped' if stopped else 'Finished'} after {summary['steps']:,} steps of {step}.")
    rows = [("Energy gain", with_unit(beam["energy_gain_eV"], "eV", 6))] if beam["energy_gain_eV"] is not None else []
    rows = _ring_rows(summary["ring"]) if "ring" in summary else rows
    if beam["lost"]:
        rows.append(("Lost macroparticles", f"{beam['lost']:,}"))
    rows += _mode_rows(summary["modes"])
    rows += port_rows(summary.get("ports", []))
    if (tube := summary.get("tube")) and tube["gain_dB"] is not None:
        rows.append(("Output power", f"{with_unit(tube['output_power_W'], 'W')}, a gain of {tube['gain_dB']:.1f} dB"))
    energy = summary["energy"]
    # A finished run of the first release has no such figure.
    of_exchange = f", {energy['exchange_error']:.1e} of the energy exchanged" if "exchange_error" in energy else ""
    rows.append(("Energy balance", f"{energy['relative_error']:.1e} relative error{of_exchange}"))
    if errors := [error for error in summary.get("step_error", {}).values() if error is not None]:
        rows.append(("Error of the step", "about {:.1g} in the gain, {:.1g} across, {:.1g} in wakes".format(*errors)))
    rows.append(("Particles per rank", _shares(summary["particles_per_rank"])))
    rows.append(("Results", str(folder)))
    print_table(rows)
    if stopped:
        say(f"To continue: sympim-mpi restart {shlex.quote(str(folder))}")
        raise typer.Exit(STOPPED)


def _ring_rows(ring: dict[str, Any]) -> list[tuple[str, str]]:
    tunes = (f"{ring[name]:.6g}" for name in ("tune_x", "tune_y", "synchrotron_tune") if ring[name])
    rows = [
        ("Turns", f"{ring['turns']:,} of {with_unit(ring['revolution_time_s'], 's')}"),
        ("Current", f"{with_unit(ring['current_A'], 'A')} in {ring['bunches']:,} of {ring['slots']:,} slots"),
        ("Tunes", ", ".join(tunes)),
    ]
    if ring["synchronous_phase_deg"] is not None:
        rows.append(("Synchronous phase", f"{ring['synchronous_phase_deg']:.2f} deg"))
    if not ring["fill_is_even"] and ring["phase_spread_deg"] is not None:
        rows.append(("Phases along the fill", f"span {ring['phase_spread_deg']:.3g} deg"))
    count = len(ring["coupled_bunch_modes"]) // len(ring["fastest"])
    for plane, own in ring["fastest"].items():
        found = "none could be measured; summary.json says why"
        if own["modes_measured"]:
            rate = f"{own['growth_rate_per_s']:+.4g} ± {round(own['uncertainty_per_s'], 6):.2g} /s"
            found = f"mode {own['mode']}, {rate} ({own['modes_measured']:,} of {count:,} modes measured)"
        rows.append((f"Fastest growth in {plane}", found))
    return rows


def _mode_rows(modes: list[dict[str, Any]]) -> list[tuple[str, str]]:
    several_cavities = len({mode["cavity"] for mode in modes}) > 1
    rest = []
    if len(modes) > _MODES_SHOWN + 1:
        modes = sorted(modes, key=lambda mode: -mode["energy_J"])
        modes, rest = modes[:_MODES_SHOWN], modes[_MODES_SHOWN:]
    rows = [
        (f"Energy in {mode['name']}" + f" of cavity {mode['cavity']}" * several_cavities, mode["energy_J"])
        for mode in modes
    ]
    if rest:
        rows.append((f"Energy in {len(rest):,} other modes", sum(mode["energy_J"] for mode in rest)))
    return [(label, with_unit(energy, "J")) for label, energy in rows]


def _shares(counts: list[int]) -> str:
    spread = f"{min(counts):,}" + f" to {max(counts):,}" * (min(counts) < max(counts))
    return f"{spread} on {len(counts):,} rank" + "s" * (len(counts) > 1)
