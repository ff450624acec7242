"""Folders that the first release wrote go on to that release's results, and can be drawn.

Each case has its deck, the `stored` folder, and for a stopped one the summary of the `unbroken` run. They are never
made again: a new format gets a folder of its own.
"""

import json
import shutil
from pathlib import Path

import pytest

CASES = Path(__file__).with_name("format_1")
STOPPED_RUNS = ["train", "thin_before_kick", "thin_during_kick", "klystron", "filling"]
COMMANDS = dict.fromkeys([*STOPPED_RUNS, "finished_run"], "run")
COMMANDS |= {"stopped_search": "threshold", "finished_search": "threshold", "finished_compare": "compare"}
# A run goes on with its own step and its own physics, and agrees to round-off if its modes act through A_z alone.
# Transverse fields take the stages of the step in another order, which changes the step's own error of second order.
# A search takes its responses from passage maps.
WITHIN = {"train": 2e-4, "klystron": 3e-6, "thin_before_kick": 1e-7, "thin_during_kick": 1e-7, "stopped_search": 1e-4}


def figures(summary):
    """The results that a user would quote."""
    if summary.get("study") == "threshold":
        return [summary["threshold_A"]]
    if summary.get("study") == "compare":
        return [summary["beam"][name][model] for name in ("energy_gain_eV", "kick_x_eV") for model in ("thick", "thin")]
    of_tube = [summary["tube"]["output_power_W"]] if "tube" in summary else []
    # A klystron's kicks, and those on the axis, are round-off or noise.
    kicks = [] if of_tube else [summary["beam"]["kick_x_eV"]]
    return [summary["beam"]["energy_gain_eV"], *kicks, *(mode["energy_J"] for mode in summary["modes"]), *of_tube]


@pytest.mark.parametrize(
    ("name", "how"), [*((name, "resume") for name in COMMANDS), *((name, "restart") for name in STOPPED_RUNS)]
)
def test_a_stored_folder_goes_on_to_the_result_of_its_day(name, how, cli, tmp_path):
    case, folder = CASES / name, shutil.copytree(CASES / name / "stored", tmp_path / "stored")
    if how == "restart":
        result = cli("restart", folder)
    else:
        result = cli(COMMANDS[name], case / "deck.toml", "--output", folder, "--resume")
    assert result.returncode == 0, result.stderr
    assert "history" not in result.stderr
    found = json.loads((folder / "summary.json").read_text())
    expected = json.loads((case / ("stored/summary.json" if "finished" in name else "unbroken.json")).read_text())
    assert found["status"] == "finished"
    assert figures(found) == pytest.approx(figures(expected), rel=WITHIN.get(name, 1e-9), abs=0)


@pytest.mark.parametrize("name", ["train", "klystron", "finished_run", "finished_search", "finished_compare"])
def test_a_stored_folder_can_be_drawn(name, cli, tmp_path):
    folder = shutil.copytree(CASES / name / "stored", tmp_path / "stored")
    result = cli("plot", folder)
    assert result.returncode == 0, result.stderr
    assert (folder / "report.html").exists()
    assert list(folder.rglob("*.png"))
