"""Folders of format 2 go on to the results of their day, and can be opened and drawn.

Each case has its deck, the `stored` folder, and the result of the `unbroken` job. They are never made again.
"""

import csv
import json
import shutil
from collections import OrderedDict
from pathlib import Path

import pytest

from sympim_mpi import load_results
from sympim_mpi.builder import eigenmodes
from sympim_mpi.cavity import series

CASES = Path(__file__).with_name("format_2")
RUNS = ["train", "racetrack", "feedback", "ring", "loaded_ring", "ring_on_two_ranks", "train_on_two_ranks"]


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copytree(CASES / name / "stored", tmp_path / "stored")


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_goes_on_to_the_result_of_its_day(name, stored, cli, monkeypatch):
    """With the fields of its day, in which no lumped cavity had rims."""
    monkeypatch.setattr(series, "_NODE", 2.0)
    monkeypatch.setattr(eigenmodes, "_eigenmodes_made", OrderedDict())
    result = cli("restart", folder := stored(name))
    assert result.returncode == 0, result.stderr
    assert "history" not in result.stderr
    found, expected = (
        json.loads(path.read_text()) for path in (folder / "summary.json", CASES / name / "unbroken.json")
    )
    assert (found["status"], found["steps"]) == ("finished", expected["steps"])
    # Another processor may round differently, and an energy-recovery linac's gain is a small difference.
    round_off = 1e-12 * expected["beam"]["initial_kinetic_energy_eV"]
    assert found["beam"]["energy_gain_eV"] == pytest.approx(expected["beam"]["energy_gain_eV"], rel=1e-9, abs=round_off)
    energies = [[mode["energy_J"] for mode in summary["modes"]] for summary in (found, expected)]
    assert energies[0] == pytest.approx(energies[1], rel=1e-6, abs=0)


@pytest.mark.parametrize(("name", "was_wrong"), [("train", True), ("racetrack", False)])
def test_a_run_with_the_old_focusing_goes_on_with_the_corrected_one_and_says_so(name, was_wrong, stored, cli):
    result = cli("restart", folder := stored(name))
    assert result.returncode == 0, result.stderr
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "finished"
    assert any("the corrected focusing" in warning for warning in summary["warnings"]) == was_wrong


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_can_be_opened_and_drawn(name, stored, cli):
    folder = stored(name)
    assert load_results(folder).summary["status"] == "stopped"
    result = cli("plot", folder)
    assert result.returncode == 0, result.stderr
    assert list(folder.glob("*.png"))


def test_a_stopped_search_goes_on_to_the_result_of_its_day(stored, cli):
    case = CASES / "stopped_search"
    result = cli("threshold", case / "deck.toml", "--output", folder := stored(case.name), "--resume")
    assert result.returncode == 0, result.stderr
    found, expected = (json.loads(path.read_text()) for path in (folder / "summary.json", case / "unbroken.json"))
    assert found["threshold_A"] == pytest.approx(expected["threshold_A"], rel=1e-6, abs=0)


def test_a_scan_that_was_killed_after_its_first_case_goes_on(stored, cli):
    result = cli("restart", folder := stored("scan"))
    assert result.returncode == 0, result.stderr
    found, expected = (
        [float(row["threshold_A"]) for row in csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())]
        for path in (folder / "scan.csv", CASES / "scan/unbroken.csv")
    )
    assert found == pytest.approx(expected, rel=1e-6, abs=0)
