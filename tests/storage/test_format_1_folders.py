"""Folders that the first release wrote go on to that release's results, and can be drawn.

Each case has its deck, the `stored` folder, and for a stopped one the summary of the `unbroken` run. They are never
made again: a new format gets a folder of its own.
"""

import json
import shutil
from pathlib import Path

import pytest

from sympim_mpi import ModelWarning, find_threshold, load_deck

CASES = Path(__file__).with_name("format_1")
STOPPED_RUNS = ["train", "thin_before_kick", "thin_during_kick", "klystron", "filling"]
COMMANDS = dict.fromkeys([*STOPPED_RUNS, "finished_run"], "run")
COMMANDS |= {"finished_search": "threshold", "finished_compare": "compare"}
# A run goes on with its own step and its own physics, and agrees to round-off if its modes act through A_z alone.
# Transverse fields take the stages of the step in another order, which changes the step's own error of second order.
WITHIN = {"train": 2e-4, "klystron": 3e-6, "thin_before_kick": 1e-7, "thin_during_kick": 1e-7}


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


def test_a_run_that_is_stopped_once_more_keeps_its_way(cli, tmp_path):
    """Its checkpoint is then of the present format, but its bunch is still within a bump."""
    summaries = []
    for name, stops in (("unbroken", []), ("broken", ["--stop-after", "2"])):
        folder = shutil.copytree(CASES / "thin_during_kick/stored", tmp_path / name)
        cli("restart", folder, *stops)
        assert json.loads((folder / "summary.json").read_text())["status"] == ("stopped" if stops else "finished")
        assert cli("restart", folder).returncode == 0
        summaries.append(json.loads((folder / "summary.json").read_text()))
    assert figures(summaries[0]) == figures(summaries[1])


def test_a_stopped_search_starts_again_with_the_corrected_physics_and_says_so(cli, tmp_path):
    case = CASES / "stopped_search"
    folder = shutil.copytree(case / "stored", tmp_path / "stored")
    result = cli("threshold", case / "deck.toml", "--output", folder, "--resume")
    assert result.returncode == 0, result.stderr
    found = json.loads((folder / "summary.json").read_text())
    assert any("began with an earlier release" in warning for warning in found["warnings"])
    # The coupling that it began with is an ordinary setting.
    with pytest.warns(ModelWarning, match="holds fundamental"):
        afresh = find_threshold(load_deck(case / "deck.toml").replace({"run.coupling": "longitudinal"}))
    assert found["threshold_A"] == afresh["threshold_A"]
    of_its_day = json.loads((case / "unbroken.json").read_text())
    assert found["threshold_A"] == pytest.approx(of_its_day["threshold_A"], abs=of_its_day["uncertainty_A"])


@pytest.mark.parametrize("name", ["train", "klystron", "finished_run", "finished_search", "finished_compare"])
def test_a_stored_folder_can_be_drawn(name, cli, tmp_path):
    folder = shutil.copytree(CASES / name / "stored", tmp_path / "stored")
    result = cli("plot", folder)
    assert result.returncode == 0, result.stderr
    assert (folder / "report.html").exists()
    assert list(folder.rglob("*.png"))
