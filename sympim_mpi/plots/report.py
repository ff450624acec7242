"""Draws what fits a folder of results, and writes the pictures and the report."""

import json
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.deck import Deck, deck_from_json, deck_to_json
from sympim_mpi.plots.along_bunch import draw_along_bunch
from sympim_mpi.plots.bunches import draw_bunches, draw_passes, draw_probes, slot_axis
from sympim_mpi.plots.comparison import draw_comparison
from sympim_mpi.plots.energy import draw_energy
from sympim_mpi.plots.equilibrium import draw_equilibrium, draw_profiles
from sympim_mpi.plots.growth import draw_growth, draw_threshold
from sympim_mpi.plots.modes import draw_modes, draw_spectrum
from sympim_mpi.plots.page import page
from sympim_mpi.plots.phase_space import draw_phase_space
from sympim_mpi.plots.results import RunFolder, open_results, reading
from sympim_mpi.plots.rf import draw_rf
from sympim_mpi.plots.route import draw_stored_route, holds_a_route
from sympim_mpi.plots.stored_beam import draw_amplitudes, draw_coupled_modes, draw_fill, draw_sizes, finding_of
from sympim_mpi.plots.style import STEADY, Picture, house_style, with_prefix
from sympim_mpi.plots.summary import EquilibriumSummary, ThresholdSummary, WakeSummary, checked, read_summary
from sympim_mpi.plots.timing import draw_timing
from sympim_mpi.plots.voltage import draw_cavities, draw_voltage
from sympim_mpi.plots.wake import draw_wake
from sympim_mpi.storage.drawings import REPORT, check_destination, drawings_in, remove_stale, write
from sympim_mpi.storage.files import open_hdf5
from sympim_mpi.storage.folder import CHECKPOINTS
from sympim_mpi.storage.history import HISTORY, JOURNALS
from sympim_mpi.studies.folder import MODELS
from sympim_mpi.studies.journal import JOURNAL as SEARCH
from sympim_mpi.studies.scan.folder import holds_a_scan
from sympim_mpi.studies.wake import read_tables

# What a user most often came for stands first. Each gives None if it has nothing to show.
_OF_A_RUN = (
    draw_coupled_modes,
    draw_amplitudes,
    draw_fill,
    draw_profiles,
    draw_sizes,
    draw_growth,
    draw_along_bunch,
    draw_rf,
    draw_voltage,
    draw_probes,
    draw_modes,
    draw_bunches,
    draw_passes,
    draw_cavities,
    draw_phase_space,
    draw_spectrum,
    draw_energy,
    draw_timing,
)
NO_GROWTH = (
    "No mode is seen to grow exponentially. A slow growth can hide in a short run; the command threshold finds it."
)


class Drawing(NamedTuple):
    pictures: list[Picture]
    notes: list[str]  # what is missing, and why
    deck: Deck | None
    findings: Sequence[str] = ()  # beyond those of the pictures


def study_in(folder: Path, summary: dict[str, Any]) -> str:
    """The command whose results the folder holds."""
    if holds_a_scan(folder):
        return "scan"
    # A study that is under way has no summary yet.
    unnamed = not (summary or any(folder.glob(JOURNALS)) or (folder / HISTORY).exists())
    if "trials" in summary or (unnamed and (folder / SEARCH).exists()):
        return "threshold"
    if unnamed and (folder / MODELS[0]).is_dir():
        return "compare"
    # The command `route` writes no summary, and may have written beside a run's results.
    if unnamed and not (folder / CHECKPOINTS).exists() and holds_a_route(folder):
        return "route"
    return str(summary.get("study", "run"))


def draw_folder(folder: Path, summary: dict[str, Any], columns: Sequence[str] = ()) -> Drawing:
    """The pictures of a run or of a study. `columns` are those of a scan's table that are to be drawn."""
    study = study_in(folder, summary)
    if study == "scan":
        return _draw_scan(folder, columns)
    if columns:
        raise InputError(f"--column: picks a column of a scan's table, but {folder} holds no scan. Leave it out.")
    if study == "threshold":
        return _draw_search(folder, summary)
    if study == "route":
        return Drawing([draw_stored_route(folder)], [], None)
    if study == "equilibrium":
        return Drawing(draw_equilibrium(checked(EquilibriumSummary, summary, folder)), [], None)
    if study == "wake":
        return Drawing([draw_wake(checked(WakeSummary, summary, folder), read_tables(folder))], [], None)
    with ExitStack() as files:
        if study == "compare":
            runs = {model: open_results(folder / model, files) for model in MODELS if (folder / model).is_dir()}
            if len(runs) < 2:
                raise InputError(f"{folder}: this comparison has only one run yet. Wait, or plot {folder / MODELS[0]}.")
            notes = [f"{model}: {note}" for model, run in runs.items() for note in run.notes]
            return Drawing(list(draw_comparison(runs)), notes, next(iter(runs.values())).deck)
        return _draw_run(open_results(folder, files))


def _draw_run(results: RunFolder) -> Drawing:
    # A ring's rows are thinned out, and `draw_sizes` shows them.
    drawn = (draw for draw in _OF_A_RUN if not (results.is_ring and draw in (draw_bunches, draw_passes)))
    pictures = {picture.name: picture for draw in drawn if (picture := draw(results))}
    findings = summary_findings(results)
    may_return = results.deck and (results.deck.arc or results.deck.route) and not results.is_ring
    if "growth" not in pictures and may_return and slot_axis(results) and results.peak_energies.any():
        findings.append(NO_GROWTH)
    if "growth" in pictures and "modes" in pictures and _curves(pictures["modes"]) == _curves(pictures["growth"])[:1]:
        del pictures["modes"]
    if "voltage" in pictures and results.summary and results.summary.tube:  # its output cavity matters most
        pictures = {"voltage": pictures["voltage"]} | pictures
    return Drawing(list(pictures.values()), results.notes, results.deck, findings)


def _curves(picture: Picture) -> list[object]:
    return [line.get_label() for axes in picture.figure.axes for line in axes.lines]


def _draw_scan(folder: Path, columns: Sequence[str]) -> Drawing:
    from sympim_mpi.plots.scan import draw_scan  # pandas is slow to import
    from sympim_mpi.studies.scan.reading import read_scan

    table, summary, deck = read_scan(folder)
    counts = summary["cases"]
    notes = [
        f"{counts[state]:,} of the {counts['all']:,} cases {verb}, and are not drawn."
        for state, verb in (("failed", "have failed"), ("waiting", "have not ended"))
        if counts[state]
    ]
    pictures = list(draw_scan(table, summary, columns))
    return Drawing(pictures, notes + [picture.caption for picture in pictures if picture.name == "at-fault"], deck)


def search_deck(folder: Path) -> Deck | None:
    if not (folder / SEARCH).exists():
        return None
    with reading(folder / SEARCH), open_hdf5(folder / SEARCH) as file:
        return deck_from_json(file["input"][()].decode())


def _draw_search(folder: Path, summary: dict[str, Any]) -> Drawing:
    deck = search_deck(folder)
    notes = [] if deck else [f"There is no {SEARCH}, so the input is missing."]
    if summary and (search := checked(ThresholdSummary, summary, folder)).trials:
        return Drawing([draw_threshold(search, str(summary.get("title", "")))], notes, deck)
    return Drawing([], [*notes, "There are no growth rates to draw. A search gives them at its finish."], deck)


def refuse_a_missing_folder(folder: Path) -> None:
    if not os.path.isdir(folder):
        problem = "is a file" if os.path.exists(folder) else "there is no such folder"
        raise InputError(f"{folder}: {problem}. Name the folder that a run wrote, like results/default.")


def write_report(folder: Path, destination: Path, columns: Sequence[str] = ()) -> tuple[list[Path], list[str]]:
    """Returns the files written, and notes on what is missing. Bad input leaves the destination as it was."""
    refuse_a_missing_folder(folder)
    check_destination(destination)
    summary = read_summary(folder)
    # A run that has blown up is drawn as far as it is finite.
    with house_style(), np.errstate(all="ignore"):
        pictures, notes, deck, findings = draw_folder(folder, summary, columns)
        images = [picture.png() for picture in pictures]
    title = (deck.title if deck else str(summary.get("title", ""))) or folder.resolve().name
    sections = {"Summary": summary, "Input, in SI": deck and json.loads(deck_to_json(deck))}
    findings = [*(picture.finding for picture in pictures if picture.finding), *findings]
    warnings = [f"Warning: {text}" for text in summary.get("warnings") or ()]
    captioned = [(picture.caption, png) for picture, png in zip(pictures, images, strict=True)]
    text = page(title, findings, notes + warnings, captioned, sections)
    paths = [write(destination / f"{picture.name}.png", png) for picture, png in zip(pictures, images, strict=True)]
    paths.append(write(destination / REPORT, text.encode(errors="backslashreplace")))
    remove_stale(drawings_in(destination), paths)
    return paths, notes


def summary_findings(results: RunFolder) -> list[str]:
    if not (summary := results.summary):
        return []
    beam = summary.beam
    findings = [finding_of(summary.ring)] if summary.ring else []
    if (tube := summary.tube) and tube.output_power_W:
        figures = [f"The tube gives {with_prefix(tube.output_power_W, 'W', 4)}"]
        figures += [f"its gain is {tube.gain_dB:.1f} dB"] if tube.gain_dB is not None else []
        figures += [f"its efficiency is {100 * tube.efficiency:.3g} %"] if tube.efficiency else []
        findings.append("; ".join(figures) + ".")
    elif not summary.ring and (gain := beam.energy_gain_eV) and abs(gain) > STEADY * beam.initial_kinetic_energy_eV:
        last = "last " * bool(results.deck and results.deck.beam.train)
        findings.append(
            f"A particle of the {last}bunch starts with {with_prefix(beam.initial_kinetic_energy_eV, 'eV')}, and on "
            f"average {'gains' if gain > 0 else 'loses'} {with_prefix(abs(gain), 'eV')}."
        )
    if beam.lost:
        findings.append(f"{beam.lost:,} macroparticle{' was' if beam.lost == 1 else 's were'} lost.")
    return findings
