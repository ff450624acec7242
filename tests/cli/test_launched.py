"""The program in processes of its own, under the real launcher."""

import json

import pytest

NO_MPI = "import sys; sys.modules['mpi4py.MPI'] = None; from sympim_mpi.cli import main; main()"
ONE_RANK_FAILS = """
from sympim_mpi.run import runner
from sympim_mpi.cli import main

def run(deck, folder, ranks, **flags):
    1 / (ranks.rank - 1)
    ranks.sum([1.0])

runner.run = run
main()
"""


def test_two_ranks_speak_with_one_voice(mpirun, deck, tmp_path):
    result = mpirun("run", deck, "--output", "out", "--stop-after", "5")
    assert result.returncode == 75, result.stderr
    assert result.stdout.count("1 to 2 on 2 ranks") == 1
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["ranks"] == 2


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--set", "beam.gama=5"], "did you mean gamma?"),
        (["--set", "beam.points.1.0=30 cm"], "error: ma cavité.toml: beam"),  # only the second rank has it
        (["--outptu", "x"], "No such option"),
    ],
)
def test_bad_input_ends_all_ranks_with_one_message(mpirun, deck, tmp_path, flags, said):
    result = mpirun("run", deck, *flags)
    assert (result.returncode, result.stderr.count(said)) == (2, 1), result.stderr
    assert "Traceback" not in result.stderr and not (tmp_path / "results").exists()


def test_a_fault_on_one_rank_ends_the_one_that_waits(mpirun, deck):
    result = mpirun.start("-c", ONE_RANK_FAILS, "run", deck).wait(60)
    assert result.returncode == 1 and "Rank 1 failed" in result.stderr and "ZeroDivisionError" in result.stderr


@pytest.mark.parametrize(("rank", "messages"), [("0", 1), ("1", 0)])
def test_the_wrong_launcher_is_refused_by_all_and_reported_by_one(cli, deck, monkeypatch, tmp_path, rank, messages):
    assert cli("doctor").returncode == 0  # starts MPI, which must not see the variables
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", rank)
    result = cli("run", deck)
    assert (result.returncode, result.stderr.count("error: The launcher")) == (2, messages)
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["--help"], 0, "restart"),
        (["example", "default"], 0, "[beam]"),
        ([], 1, "pip install mpich"),
        (["doctor"], 1, "numpy"),
    ],
)
def test_without_an_mpi_library(mpirun, arguments, status, said):
    result = mpirun.start("-c", NO_MPI, *arguments, ranks=None).wait()
    assert result.returncode == status and said in result.stdout + result.stderr
    assert "Traceback" not in result.stderr


def test_doctor_counts_the_ranks(mpirun):
    result = mpirun("doctor")
    assert result.returncode == 0 and result.stdout.count("2 on 1 node") == 1


def test_threads_are_limited_before_numpy_loads_unless_the_user_chose(mpirun):
    mpirun.script(
        """
import contextlib, os, sys
from sympim_mpi.cli import main
for chosen, expected in (({}, "1"), ({"OMP_NUM_THREADS": "3"}, "3")):
    assert "numpy" not in sys.modules
    os.environ.pop("OMP_NUM_THREADS", None)
    os.environ.update(chosen)
    with contextlib.suppress(SystemExit):
        main(["--version"])
    assert os.environ["OMP_NUM_THREADS"] == expected
""",
        ranks=None,
    )
