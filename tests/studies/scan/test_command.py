"""The command `scan`: its rows, its failures, and its sharing among ranks and jobs."""

import csv
import json
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c, physical_constants

from sympim_mpi.studies.scan.sharing import claim_cases, new_tickets

Q = "cavity.0.mode.0.q_loaded"
SHORT = ("--set", "beam.train.count=3")
SEEDS = ("--study", "threshold", "--set", "cavity.0.frequency_spread=3 MHz", "--seeds", "8")


def read_rows(folder):
    with open(Path(folder) / "scan.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def untimed(folder):
    return [row | {"wall_time_s": None} for row in read_rows(folder)]


def summary_of(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def records(folder):
    """When each case that has ended did so."""
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("rows/*.json")}


def test_rows_equal_single_runs_and_searches(cli, one_mode_file):
    assert cli("scan", one_mode_file, *SHORT, "--vary", "beam.charge=1nC,2nC", "--output", "runs").returncode == 0
    cli("run", one_mode_file, *SHORT, "--set", "beam.charge=2 nC", "--output", "run")
    row, single = read_rows("runs")[1], summary_of("run")
    assert float(row["beam.charge_C"]) == 2e-9
    assert float(row["kick_x_eV"]) == single["beam"]["kick_x_eV"] != 0
    assert float(row["cavity_0_dipole_energy_J"]) == single["modes"][0]["energy_J"] != 0

    assert cli("scan", one_mode_file, *SEEDS[:-1], "4:6", "--output", "searches").returncode == 0
    cli("threshold", one_mode_file, *SEEDS[2:4], "--set", "cavity.0.seed=6", "--output", "search")
    found = [float(row["threshold_A"]) for row in read_rows("searches")]
    assert found[2] == summary_of("search")["threshold_A"]
    assert len(set(found)) == 3
    assert summary_of("searches")["thresholds"]["quantiles"][2] == {"share": 0.5, "threshold_A": np.median(found)}


def test_the_return_time_follows_the_single_mode_formula(cli, one_mode_file):
    """I = −2 (pc/e) / (k (R/Q) Q M₁₂ sin ωt), which holds for ωt ≪ 2Q and away from the zeros of the sine."""
    flags = ("--set", f"{Q}=1e4", "--study", "threshold", "--vary", "arc.0.time=4.33ns:4.48ns:7", "--output", "out")
    assert cli("scan", one_mode_file, *flags).returncode == 0
    times, found = np.array([[row["arc.0.time_s"], row["threshold_A"]] for row in read_rows("out")], float).T
    rest = 1e6 * physical_constants["electron mass energy equivalent in MeV"][0]
    momentum, omega = np.sqrt(50e6 * (50e6 + 2 * rest)), 2 * np.pi * 2.1e9
    assert found == pytest.approx(2 * momentum * c / (omega * 100 * 1e4 * 10 * np.sin(omega * times)), rel=0.02, abs=0)
    assert found.max() > 1.7 * found.min()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((*SHORT, "--vary", "arc.0.time=5ns,1ps"), "case 1 (arc.0.time=1ps): arc.0.time"),
        (("--vary", "beam.charge=1nC"), "case 0 (beam.charge=1nC): "),
        (("--study", "threshold", "--set", f"{Q}=", "--vary", "beam.charge=1nC"), "q_loaded: missing"),
        (("--study", "treshold", "--vary", "beam.charge=1nC"), 'did you mean "threshold"'),
    ],
)
def test_a_bad_case_is_refused_before_any_runs(cli, one_mode_file, flags, message):
    result = cli("scan", one_mode_file, *flags, "--output", "out")
    assert result.returncode == 2
    assert message in result.stderr
    assert not Path("out").exists()


@pytest.mark.parametrize("command", ["restart", "scan"])
def test_a_failed_case_has_its_reason_and_is_tried_again(cli, one_mode_file, command):
    obstacle = Path("out/cases/1")
    obstacle.parent.mkdir(parents=True)
    flags = ("scan", one_mode_file, *SHORT, "--vary", "beam.charge=1nC:3nC:3", "--output", "out")
    assert cli(*flags, "--walltime", "1 ns").returncode == 75
    obstacle.write_text("in the way")
    result = cli(*flags, "--resume")
    assert result.returncode == 1
    assert "case 1: cases/1 is a file" in result.stderr
    assert [row["status"] for row in read_rows("out")] == ["finished", "failed", "finished"]
    assert read_rows("out")[1]["reason"].startswith("cases/1 is a file")

    obstacle.unlink()
    before = records("out")
    result = cli("restart", "out") if command == "restart" else cli(*flags, "--resume")
    assert result.returncode == 0
    assert [name for name, time in records("out").items() if time != before[name]] == ["1.json"]


def test_a_folder_keeps_to_one_scan(cli, one_mode_file):
    def scan(charges, *flags):
        return cli("scan", one_mode_file, *SHORT, "--vary", f"beam.charge={charges}", "--output", "out", *flags)

    scan("1nC,2nC,3nC")
    Path("out/cases/2/mine.txt").write_text("notes")
    before = records("out")
    assert "--resume" in scan("1nC,2nC,3nC").stderr
    assert "--vary: not as when" in scan("1nC", "--resume").stderr
    assert "beam.offset_x: not as when" in scan("1nC,2nC,3nC", "--resume", "--set", "beam.offset_x=0").stderr
    assert scan("1nC,-1nC", "--overwrite").returncode == 2
    assert cli("run", one_mode_file, *SHORT, "--output", "out").returncode == 2
    assert cli("restart", "out", "--set", "title=x").returncode == 2
    assert records("out") == before

    assert scan("4nC", "--overwrite").returncode == 0
    assert [row["beam.charge_C"] for row in read_rows("out")] == ["4e-09"]
    assert [str(path) for path in Path("out/cases").glob("[12]/*")] == ["out/cases/2/mine.txt"]
    cli("run", one_mode_file, *SHORT, "--output", "run")
    assert (
        "nothing from which a scan can go on"
        in cli("scan", one_mode_file, *SEEDS, "--output", "run", "--resume").stderr
    )


def test_a_changed_file_is_noticed(cli, one_mode_file):
    table = Path("modes.csv")
    table.write_text("frequency (GHz),R/Q (Ohm),Q\n2.5,10,100\n")
    listed = "cavity.0.mode_table={file = 'modes.csv', convention = 'linac_r_over_q', azimuthal = 1}"
    flags = (*SHORT, "--set", listed, "--vary", "beam.charge=1nC,2nC", "--output", "out", "--walltime", "1 ns")
    assert cli("scan", one_mode_file, *flags).returncode == 75
    table.write_text(table.read_text().replace("2.5", "2.6"))
    assert "modes.csv: has changed" in cli("restart", "out").stderr


def test_text_stays_text_and_warnings_stay_with_their_case(cli, one_mode_file):
    names = ["=1+1", "@a", "-x", "1e5", "3-4", "a;=b", 'é, "x"']
    varied = f"cavity.0.mode.0.name={','.join(map(json.dumps, names))}"
    assert cli("scan", one_mode_file, *SHORT, "--vary", varied, "--output", "out").returncode == 0
    expected = ["'=1+1", "'@a", "'-x", "'1e5", "'3-4", "a;'=b", 'é, "x"']
    assert [row["cavity.0.mode.0.name"] for row in read_rows("out")] == expected

    held = "cavity.0.mode.1={name = 'held', frequency = '1.3 GHz', r_over_q = 100, voltage = '1 kV'}"
    flags = ("--set", held, "--study", "threshold", "--vary", f"{Q}=300,400", "--output", "warned")
    result = cli("scan", one_mode_file, *flags)
    assert result.stderr.count("warning: case 0 and 1 more: cavity.0.mode.1.q_loaded") == 1
    assert all("holds held" in row["warnings"] for row in read_rows("warned"))


def test_a_case_held_by_another_job_is_left_until_that_job_dies(tmp_path):
    first, second = (claim_cases(new_tickets(tmp_path), 3, lambda _: True) for _ in range(2))
    assert next(first) == 0
    assert [next(second), next(second)] == [1, 2]
    first.close()
    assert list(second) == [0]


def test_the_table_is_the_same_on_any_ranks_and_after_a_kill(cli, mpirun, one_mode_file):
    scan = ("scan", one_mode_file, *SEEDS, "--output")
    cli(*scan, "1")
    assert mpirun(*scan, "3", ranks=3).returncode == 0
    assert untimed("3") == untimed("1")

    job = mpirun.start("-m", "sympim_mpi", *scan, "killed", ranks=2)
    job.wait_until(Path("killed/cases/0").exists)
    family = job.family()
    job.wait_until(lambda: records("killed"))
    job.kill(family)
    before = records("killed")
    assert len(before) < 8
    one_mode_file.unlink()
    assert mpirun("restart", "killed", ranks=2).returncode == 0
    assert untimed("killed") == untimed("1")
    assert before.items() <= records("killed").items()


def test_a_group_of_ranks_shares_a_case(cli, mpirun, endless_deck):
    scan = ("scan", endless_deck, "--vary", "run.max_steps=50,60,70", "--output")
    cli(*scan, "alone")
    assert mpirun(*scan, "groups", "--ranks-per-case", "2", ranks=4).returncode == 0
    assert [summary_of(f"groups/cases/{number}")["ranks"] for number in range(3)] == [2, 2, 2]
    found, expected = ([float(row["stored_J"]) for row in read_rows(name)] for name in ("groups", "alone"))
    assert found == pytest.approx(expected, rel=1e-10, abs=0)


def test_separate_jobs_share_a_scan_and_a_stopped_case_keeps_its_checkpoint(cli, mpirun, endless_deck):
    scan = ("scan", endless_deck, "--vary", "beam.train.count=1e8,3,4", "--output", "out", "--resume")
    first = mpirun.start("-m", "sympim_mpi", *scan, ranks=None)
    first.wait_until(Path("out/cases/0/.journal-steps.f64").exists)
    second = cli(*scan)
    assert (second.returncode, summary_of("out")["status"]) == (0, "running")
    assert "Other jobs" in second.stdout
    assert "another run is writing" in cli(*scan[:-1], "--overwrite").stderr

    first.process.send_signal(signal.SIGUSR1)
    assert first.wait().returncode == 75
    assert [row["status"] for row in read_rows("out")] == ["waiting", "finished", "finished"]
    steps = summary_of("out/cases/0")["steps"]
    assert cli("restart", "out", "--walltime", "1 ns").returncode == 75
    assert summary_of("out/cases/0")["steps"] == steps + 1
