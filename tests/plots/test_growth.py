"""The fit that tells exponential growth from everything else that a mode's energy does."""

from pathlib import Path

import numpy as np
import pytest

from sympim_mpi import examples, find_threshold
from sympim_mpi.deck import parse_deck
from sympim_mpi.plots.growth import find_growth
from sympim_mpi.plots.report import draw_folder
from sympim_mpi.plots.results import HistoryTable, RunFolder
from sympim_mpi.plots.summary import ModeSummary, read_summary

TIMES = np.linspace(0, 1, 3000)


def history(*energies):
    columns = {"time_s": TIMES, "mode_energy_J": np.column_stack(energies)}
    steps = HistoryTable(
        rows=len(TIMES),
        shapes={"time_s": [], "mode_energy_J": [len(energies)]},
        read=lambda names, start, stop: {name: columns[name][start:stop] for name in names},
    )
    return RunFolder(
        Path(), None, modes=[ModeSummary(cavity=0, name="", frequency_Hz=1.0)] * len(energies), steps=steps
    )


def test_the_fullest_growing_mode_is_found_beside_a_fuller_steady_one():
    growing = np.abs(np.exp((4 + 900j) * TIMES) - 1) ** 2
    growth = find_growth(history(np.full(3000, 1e9), 0 * TIMES, 1e-3 * growing, growing))
    assert growth.mode == 3 and growth.rate == pytest.approx(4, rel=5e-3, abs=0)


def test_a_growth_that_saturates_is_fitted_before_it_does():
    growth = find_growth(history(1 / (1 + np.exp(-60 * (TIMES - 0.45)))))
    assert growth.rate == pytest.approx(30, rel=0.02, abs=0) and growth.times[1] < 0.45


def test_filling_and_beating_are_not_taken_for_growth():
    random = np.random.default_rng(1)
    powers = [(TIMES - start).clip(0) ** power for power in (1, 2, 4, 8, 16) for start in (0, 0.2)]
    # Each of these is a damped mode that three lines of the beam's spectrum drive off resonance.
    slips = random.normal(size=(500, 3, 1)) * 10 ** random.uniform(-1, 2, (500, 1, 1))
    rates = 10 ** random.uniform(-2, 1, (500, 1, 1))
    beats = np.abs(((np.exp(1j * slips * TIMES) - np.exp(-rates * TIMES)) / (rates + 1j * slips)).sum(axis=1)) ** 2
    assert find_growth(history(*powers, *beats, np.exp(-5 * TIMES))) is None


def test_the_report_leads_with_the_rate_that_the_threshold_search_predicts(run):
    folder = run(text := examples.read("breakup_above"))
    (first, *others) = draw_folder(folder, read_summary(folder)).pictures
    trials = [
        (own["current_A"], own["growth_rate_per_s"])
        for own in find_threshold(parse_deck(text, "deck", folder))["trials"]
    ]
    times, energies = first.figure.axes[0].lines[-1].get_data()
    rate = np.log(energies[1] / energies[0]) / np.ptp(times) / 2
    assert first.name == "growth" and f"{rate:.3g} /s" in first.finding
    assert rate == pytest.approx(np.interp(700e-12 * 1.3e9, *np.transpose(trials)), rel=0.01, abs=0)
    # The bunches' energies change by a part in 1e9.
    assert not any("Kinetic" in axes.get_ylabel() for own in others for axes in own.figure.axes)


def test_below_the_threshold_the_report_says_that_nothing_grows(run):
    folder = run(examples.read("breakup_below"))
    drawing = draw_folder(folder, read_summary(folder))
    assert drawing.pictures[0].name == "modes" and drawing.findings[-1].startswith("No mode is seen to grow")
