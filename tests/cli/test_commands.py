"""The commands from start to exit, in this process."""

import json
import math
import re
import shlex
import warnings
from pathlib import Path

import pytest
from scipy.constants import c

from sympim_mpi import examples
from sympim_mpi.base.errors import InputError, ModelWarning, RunError
from sympim_mpi.deck.values import Quantity
from sympim_mpi.run import runner


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def printed(result, label, unit):
    """The quantity beside a label, in that unit."""
    return Quantity(unit, "1").read(re.search(rf"^{label}  +(\S+ \S+)", result.stdout, re.M)[1])


def test_a_run_ends_with_a_table_of_its_summary(cli, deck):
    result = cli("run", deck, "--set", "run.coupling=longitudinal")  # its particles would kick themselves otherwise
    assert (result.returncode, result.stderr) == (0, "")
    written = summary("results/ma cavité")
    assert printed(result, "Energy gain", "eV") == pytest.approx(written["beam"]["energy_gain_eV"], rel=1e-5)
    for mode in written["modes"]:
        assert printed(result, f"Energy in {mode['name']}", "J") == pytest.approx(mode["energy_J"], rel=1e-4)
    assert re.search(
        r"Energy balance .*\nError of the step .*\nParticles per rank +3 on 1 rank\nResults +results/ma cavité\n$",
        result.stdout,
    )


def test_a_run_that_blows_up_is_warned_of(cli, deck):
    result = cli("run", deck, "--set", "beam.charge=1 C", "--output", "out")
    assert summary("out")["energy"]["relative_error"] > 1
    assert "warning: the energy does not balance" in result.stderr


def test_of_many_modes_the_table_shows_the_fullest(cli, deck):
    result = cli("run", deck, "--set", "cavity.0.max_index=[3, 3, 1]", "--output", "out")
    modes = sorted(summary("out")["modes"], key=lambda mode: -mode["energy_J"])
    assert re.findall(r"Energy in (TM\d+)", result.stdout) == [mode["name"] for mode in modes[:6]]
    rest = sum(mode["energy_J"] for mode in modes[6:])
    assert printed(result, "Energy in 12 other modes", "J") == pytest.approx(rest, rel=1e-4)


def test_no_arguments_run_the_embedded_default_into_a_new_folder(cli):
    Path("default").write_text("not a deck")
    Path("results/default").mkdir(parents=True)
    Path("results/default/summary.json").write_text("mine")
    assert cli().returncode == 0
    assert summary("results/default-2")["status"] == "finished"
    assert contents("results/default") == {Path("results/default/summary.json"): b"mine"}


def test_a_deck_is_a_file_or_else_an_embedded_one(cli, deck):
    assert all(name in cli("example").stdout for name in examples.names())
    Path("copy.toml").write_text(cli("example", "default").stdout, encoding="utf-8")
    embedded = cli("modes", "default")
    assert embedded.returncode == 0 and embedded.stdout == cli("modes", "copy.toml").stdout
    Path("default").write_text(Path(deck).read_text())
    assert cli("modes", "default").stdout == cli("modes", deck).stdout != embedded.stdout


def test_a_stopped_run_goes_on_with_the_command_that_it_prints(cli, deck):
    cli("run", deck, "--output", "whole")
    stopped = cli("run", deck, "--stop-after", "1e1")
    assert (stopped.returncode, summary("results/ma cavité")["steps"]) == (75, 10)
    assert cli("run", deck, "--resume", "--walltime", "1 ns").returncode == 75
    Path(deck).unlink()
    assert cli(*shlex.split(stopped.stdout.split("sympim-mpi ")[-1])).returncode == 0
    assert summary("results/ma cavité")["beam"] == summary("whole")["beam"]


def test_bad_input_gets_one_message_and_changes_no_result(cli, deck):
    cli("run", deck, "--output", "out")
    before = contents("out")
    again = ("run", deck, "--output", "out", "--overwrite")
    for arguments, said in [
        (again[:-1], "--overwrite"),
        ((*again, "--resume"), "only one"),
        ((*again, "--walltime", "3:50"), "--walltime: write hours:minutes:seconds"),
        ((*again, "--stop-after", "-1"), "--stop-after: must be 0 or more"),
        ((*again, "--set", "beam.gamma=1"), f"{deck}: beam.gamma: "),
        ((*again, "--set", "cavity.0.mode.1.name=TM010"), f"{deck}: cavity.0.mode.1.name: "),
        ((*again, "--set", "cavity.0.mode.1.name=tm110"), f"{deck}: cavity.0.mode.1.name: "),
        ((*again, "--set", "beam.points.0.0=30 cm"), f"{deck}: beam"),
        ((*again, "--set", "run.step=1 m"), f"{deck}: run.step: "),
        ((*again, "--set", "beam={file = 'none.h5'}"), "none.h5"),
        (("run", "none.toml", *again[2:]), "none.toml: there is no such file"),
        (("run", "defualt", *again[2:]), "default"),
        (("run", "out", *again[2:]), "folder"),
        (("restart", "out", "--set", "cavity.0.width=51 cm"), "cavity.0.width"),
        (("restart", "nowhere"), "nowhere"),
        (("example", "../deck"), "default"),
    ]:
        result = cli(*arguments)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1), result
        assert result.stderr.startswith("error: ") and said in result.stderr
        assert contents("out") == before
    assert cli(*again, "--set", "beam.gamma=20").returncode == 0
    assert contents("out") != before


def test_modes_lists_frequencies_and_writes_nothing(cli, deck):
    result = cli("modes", deck, "--set", "cavity.0.width=30 cm")
    frequency = re.search(r"TM210 +(\S+ \S+)", result.stdout)[1]
    assert Quantity("Hz", "1").read(frequency) == pytest.approx(c / 2 * math.hypot(2 / 0.3, 1 / 0.4), rel=1e-6)
    assert [path.name for path in Path().iterdir()] == [deck]


def test_names_stay_text(cli, deck):
    name = "[/bold] :smile: {x}"
    cavity = f"{{shape = 'lumped', length = 0.1, mode = [{{name = '{name}', frequency = 1e9, r_over_q = 9}}]}}"
    for command in ("modes", "run"):
        assert name in cli(command, deck, "--set", f"cavity.0={cavity}").stdout
    assert "\x1b" not in cli("run", "\x1b[2J.toml").stderr


@pytest.mark.parametrize(
    ("error", "status", "said"),
    [
        (InputError("beam.file: bad"), 2, "error: ma cavité.toml: beam.file: bad\n"),
        (RunError("The disk is full."), 1, "error: The disk is full.\n"),
    ],
)
def test_warnings_and_errors_are_plain_and_come_once(cli, deck, monkeypatch, error, status, said):
    def run(*_, **__):
        for _ in range(2):
            warnings.warn("arc.0.matrix: odd", ModelWarning, stacklevel=1)
        raise error

    monkeypatch.setattr(runner, "run", run)
    result = cli("run", deck)
    assert (result.returncode, result.stderr) == (status, f"warning: {deck}: arc.0.matrix: odd\n{said}")


def test_modes_says_when_its_frequencies_are_scattered(cli, deck):
    assert "scatter" not in cli("modes", deck).stdout
    result = cli("modes", deck, "--set", "cavity.0.frequency_spread=2 MHz", "--set", "cavity.0.seed=7")
    assert (
        "cavity.0 scatters its modes' frequencies by 2 MHz rms. The table shows the draw with seed 7" in result.stdout
    )
