"""The command `scan`, and what `restart` does with a scan's folder."""

import os
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.cli import options
from sympim_mpi.cli.job import FAILED, STOPPED, Job, on_all_ranks
from sympim_mpi.cli.progress import progress_report
from sympim_mpi.cli.terminal import print_table, say, tell
from sympim_mpi.studies.figures import DECLARED, most_telling

_MODES_SHOWN = 3


def scan(
    deck: options.DeckArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="KEY=VALUES",
            help="A key of the deck and its values: a list like 1nC,2nC,5nC, or a range FIRST:LAST:COUNT like "
            "1nC:5nC:9, with :log after it for equal ratios. Several keys make a grid.",
        ),
    ] = None,
    together: Annotated[bool, typer.Option("--together", help="Move the keys together, and make no grid.")] = False,
    seeds: Annotated[
        str | None,
        typer.Option("--seeds", metavar="N", help="Draw scatter and a ring's noise with N seeds, or FIRST:LAST."),
    ] = None,
    study: Annotated[
        str,
        typer.Option("--study", metavar="COMMAND", help="For each case: run, threshold, equilibrium, modes or wake."),
    ] = "run",
    ranks_per_case: Annotated[
        str, typer.Option("--ranks-per-case", metavar="N", help="How many ranks work on one case.")
    ] = "1",
    keep_checkpoints: Annotated[
        bool, typer.Option("--keep-checkpoints", help="Keep those of finished runs, so that one can be lengthened.")
    ] = False,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    walltime: options.Walltime = None,
) -> None:
    """Run a deck, or find its threshold, equilibrium, modes or wake, for many values or seeds."""
    with StopRequest(), on_all_ranks() as job:
        seconds = options.read_walltime(walltime)
        folder = options.output_folder(output, deck)
        from sympim_mpi.studies.scan.cases import Cases, read_vary_flags

        cases = Cases.of(
            job.read_deck(deck, settings),
            read_vary_flags(vary or ()),
            together=together,
            seeds=seeds,
            folder=Path(deck).parent if os.path.isfile(deck) else Path(),
        )
        from sympim_mpi.studies.scan.job import run_scan

        with progress_report("cases") as progress:
            summary = run_scan(
                cases, folder, job.ranks, study=study, ranks_per_case=ranks_per_case, resume=resume,
                overwrite=overwrite, keep_checkpoints=keep_checkpoints, walltime=seconds, progress=progress,
            )  # fmt: skip
        _close(summary, folder)


def continue_scan(job: Job, folder: Path, walltime: float | None) -> None:
    from sympim_mpi.studies.scan.job import restart_scan

    with progress_report("cases") as progress:
        summary = restart_scan(folder, job.ranks, walltime=walltime, progress=progress)
    _close(summary, folder)


def _close(summary: dict[str, Any], folder: Path) -> None:
    """Print the closing table, and exit with the scan's status."""
    from sympim_mpi.studies.scan.folder import TABLE
    from sympim_mpi.studies.scan.table import caution_about_quantiles

    counts = summary["cases"]
    states = ", ".join(f"{counts[state]:,} {state}" for state in ("finished", "failed", "waiting") if counts[state])
    states += f"; {counts['warned']:,} with warnings in their rows" * bool(counts["warned"])
    rows = [("Cases", states), *(_threshold_rows(summary) or _range_rows(summary)), ("Results", str(folder / TABLE))]
    print_table(rows)
    if _has_quantiles(summary) and (caution := caution_about_quantiles(counts["finished"])):
        say(caution)
    for failure in summary["failures"]:
        tell("error", f"case {failure['case']}: {failure['reason']}")
    if (unlisted := counts["failed"] - len(summary["failures"])) > 0:
        tell("error", f"{unlisted:,} more cases have failed. Their rows give the reasons.")
    if summary["status"] == "stopped":
        say(f"Stopped. To continue: sympim-mpi restart {shlex.quote(str(folder))}")
        raise typer.Exit(STOPPED)
    if summary["status"] == "running":
        say("Other jobs are working on the waiting cases, and the last of them completes the table.")
    if counts["failed"]:
        raise typer.Exit(FAILED)


def _has_quantiles(summary: dict[str, Any]) -> bool:
    """Over the values of a varied key they would mean nothing."""
    return bool("thresholds" in summary and summary["seeds"] and not summary["varied"])


def _range_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    figures = {figure.column: figure for figure in DECLARED[summary["case_study"]].figures}
    spans = {figures[span["column"]]: span for span in summary["changed"]}
    rows = []
    for figure in most_telling({figure: (span["lowest"], span["highest"]) for figure, span in spans.items()}):
        span = spans[figure]
        ends = (f"{figure.shown(span[end], 5)} in case {span[f'{end}_case']}" for end in ("lowest", "highest"))
        mean = f"; mean {figure.shown(span['mean'], 5)}" if summary["seeds"] and not summary["varied"] else ""
        rows.append((figure.label, "from {} to {}".format(*ends) + mean))
    return rows


def _threshold_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if not (thresholds := summary.get("thresholds")):
        return []
    rows = [("Lowest threshold", with_unit(thresholds["lowest_A"], "A"))]
    if _has_quantiles(summary):
        for quantile in thresholds["quantiles"]:
            current = with_unit(quantile["threshold_A"], "A", 4) if quantile["threshold_A"] else "stable"
            rows.append((f"{100 * quantile['share']:g} % quantile", current))
    if thresholds["stable_cases"]:
        rows.append(("Stable cases", f"{thresholds['stable_cases']:,}"))
    if modes := thresholds["modes"][:_MODES_SHOWN]:
        rows.append(("Most often at fault", ", ".join(f"{mode['name']} ({mode['cases']:,})" for mode in modes)))
    return rows
