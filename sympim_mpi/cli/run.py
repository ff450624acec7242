"""The commands `run` and `restart`, and the run with no arguments.

Each enters a StopRequest first, so that a signal during set-up is kept, and wall time counts from the start.
"""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError, RunError
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.cli import options
from sympim_mpi.cli.closing import close_run
from sympim_mpi.cli.job import Job, on_all_ranks
from sympim_mpi.cli.progress import progress_report
from sympim_mpi.cli.scan import continue_scan

if TYPE_CHECKING:
    from sympim_mpi.deck import Deck


def run(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    resume: options.Resume = False,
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
        steps = options.read_steps(stop_after)
        seconds = options.read_walltime(walltime)
        job.origin = str(source)
        source = source.expanduser()
        from sympim_mpi.run import runner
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
                output=output and output.expanduser(),
                stop_after=steps,
                walltime=seconds,
                progress=progress,
            )
        close_run(summary, folder)


def run_default() -> None:
    with StopRequest(), on_all_ranks() as job:
        _run(job, job.read_example(examples.DEFAULT, None), job.ranks.on_root(_new_folder))


def _run(job: Job, deck: "Deck", folder: Path, **flags: Any) -> None:
    from sympim_mpi.run import runner

    with progress_report() as progress:
        summary = runner.run(deck, folder, job.ranks, progress=progress, **flags)
    close_run(summary, folder)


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
