"""The command `threshold`."""

import textwrap
from typing import Any

import typer

from sympim_mpi.base.messages import with_unit
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.cli import options
from sympim_mpi.cli.job import STOPPED, on_all_ranks
from sympim_mpi.cli.progress import progress_report
from sympim_mpi.cli.terminal import explain_marks, mode_label, print_table, say

_MODES_SHOWN = 6
_SAME_THRESHOLD = 0.01  # relative
_WIDTH = 100  # of a paragraph, in characters
# With the change for which each is shown, in its own unit. A megahertz would be far beyond where a slope holds.
_SLOPES = {
    "per_ps_of_return_time_A": ("With each return 1 ps later", 1.0),
    "per_MHz_of_frequency_A": ("With that mode 10 kHz higher", 0.01),
    "per_percent_of_q_A": ("With its Q 1 % higher", 1.0),
}
_NEGLIGIBLE = 1e-6  # of the threshold


def threshold(
    deck: options.DeckArgument,
    output: options.OutputFolder = None,
    settings: options.Settings = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    walltime: options.Walltime = None,
) -> None:
    """Find the threshold current of beam break-up, or of a ring's instabilities."""
    with StopRequest(), on_all_ranks() as job:
        seconds = options.read_walltime(walltime)
        folder = options.output_folder(output, deck)
        parsed = job.read_deck(deck, settings)
        from sympim_mpi.studies.threshold import run_search

        with progress_report("tasks") as progress:
            summary = run_search(
                parsed,
                folder,
                job.ranks,
                resume=resume,
                overwrite=overwrite,
                walltime=seconds,
                progress=progress,
            )
        if summary["status"] == "stopped":
            say(f"Stopped. To continue the search in {folder}, give the same command with --resume.")
            raise typer.Exit(STOPPED)
        _print_trials(summary["trials"])
        listed = summary.get("dangerous_modes", [])[:_MODES_SHOWN]
        _print_dangerous(listed)
        print_table([*_verdict(summary), *_method(summary), ("Results", str(folder))])
        if explanation := _why_not_alone(summary):
            say(f"\n{textwrap.fill(explanation, _WIDTH)}")
        explain_marks([*listed, *summary.get("partners", ()), summary.get("mode") or {}])


def _print_trials(trials: list[dict[str, Any]]) -> None:
    rows = [(with_unit(trial["current_A"], "A"), f"{trial['growth_rate_per_s']:+.4g} /s") for trial in trials]
    if rows:
        print_table(rows, ("Current", "Growth rate"), numbers_from=0)
        say()


def _print_dangerous(modes: list[dict[str, Any]]) -> None:
    rows = [
        (
            mode_label(mode),
            _cavity(mode),
            with_unit(mode["frequency_Hz"], "Hz", 7),
            with_unit(mode["threshold_A"], "A", 4),
        )
        for mode in modes
    ]
    if rows:
        print_table(rows, ("Mode", "Cavity", "Frequency", "Threshold by itself"), numbers_from=2)
        say()


def _cavity(mode: dict[str, Any]) -> str:
    return str(mode["cavity"]) + f" ({mode.get('cavity_name')})" * bool(mode.get("cavity_name"))


def _verdict(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if summary["threshold_A"] is None:
        return [("Threshold", f"none: stable up to {with_unit(summary['stable_up_to_A'], 'A')}")]
    if "method" in summary:
        return _ring_verdict(summary)
    errors = summary["relative_errors"]
    largest = max(errors, key=errors.get).replace("_", " ")
    uncertainty = f"{with_unit(summary['uncertainty_A'], 'A', 2)}, most of all from: {largest}"
    if summary["uncertainty_A"] < _NEGLIGIBLE * summary["threshold_A"]:
        uncertainty = "negligible"
    return [
        ("Threshold", with_unit(summary["threshold_A"], "A")),
        ("Uncertainty", f"{uncertainty} (of the method, not of the lattice)"),
        ("Bunch charge there", with_unit(summary["threshold_charge_C"], "C")),
        ("At fault", _at_fault(summary["mode"])),
        *_slopes(summary),
    ]


def _slopes(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """A search that an earlier release finished has none."""
    rows = []
    for name, slope in summary.get("sensitivity", {}).items():
        if slope is not None:
            label, step = _SLOPES[name]
            change = slope * step
            rows.append(
                (label, f"{'+' * (change > 0)}{with_unit(change, 'A', 3)} ({change / summary['threshold_A']:+.2%})")
            )
    return rows


def _why_not_alone(summary: dict[str, Any]) -> str:
    """Why the mode at fault has another threshold by itself; empty if it has not."""
    mode = summary.get("mode") or {}
    if "threshold_alone_A" not in mode:
        return ""
    alone = mode["threshold_alone_A"]
    if alone and abs(alone / summary["threshold_A"] - 1) < _SAME_THRESHOLD:
        return ""
    by_itself = f"at {with_unit(alone, 'A', 4)}" if alone else "at no current that was tried"
    others = 1 - mode["drive"]
    effect = f"add {others:.0%} of the drive" if others > 0 else f"damp the motion, by {-others:.0%} of the drive"
    partners = [f"{mode_label(each)} of cavity {_cavity(each)} {each['drive']:+.0%}" for each in summary["partners"]]
    return (
        f"By itself, {mode_label(mode)} would break the beam up {by_itself}. The beam's motion also rings the other "
        f"modes, whose kicks move its frequency and {effect}{': ' * bool(partners)}{', '.join(partners)}."
    )


def _at_fault(mode: dict[str, Any]) -> str:
    frequency = with_unit(mode["frequency_Hz"], "Hz", 7)
    return f"{mode_label(mode)} of cavity {_cavity(mode)}, at {frequency} (share {mode['share']:.0%})"


def _ring_verdict(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [
        ("Threshold", f"{with_unit(summary['threshold_A'], 'A', 4)} ± {with_unit(summary['uncertainty_A'], 'A', 2)}"),
        ("Bunch charge there", with_unit(summary["threshold_charge_C"], "C", 4)),
    ]
    if summary["coupled_bunch_mode"] is not None:
        rows.append(("Coupled-bunch mode", f"{summary['coupled_bunch_mode']} in {summary['plane']}"))
    return rows + ([("At fault", _at_fault(summary["mode"]))] if summary["mode"] else [])


def _method(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Only a ring has a choice."""
    if summary.get("method") != "tracking":
        return [("Found by", "the linear system of whole bunches")] * ("method" in summary)
    why = f", since {summary['why_tracked']}" if summary["why_tracked"] else ""
    return [("Found by", f"{len(summary['runs'])} runs of {summary['turns']:,} turns{why}")]
