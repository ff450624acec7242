"""A search in a folder: stops, ranks, and what it leaves."""

import json
import os
import signal

import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.run import runner
from sympim_mpi.studies.threshold import run_search


def search(deck, folder, **flags):
    return run_search(deck, folder, Ranks.alone(), **flags)


def test_a_search_that_is_stopped_after_every_task_gives_the_same_answer(one_mode, tmp_path):
    unbroken = search(one_mode(), tmp_path / "unbroken")
    statuses = [search(one_mode(), tmp_path / "broken", resume=True, walltime=0)["status"]]
    while statuses[-1] == "stopped" and len(statuses) < 100:
        statuses.append(search(one_mode(), tmp_path / "broken", resume=True, walltime=0)["status"])
    assert len(statuses) > 10
    assert json.loads((tmp_path / "broken/summary.json").read_text()) == unbroken


def test_a_signal_stops_it_and_nothing_is_done_twice(one_mode, tmp_path):
    done = []

    def progress(count, _):
        done.append(count)
        if count == 7:
            os.kill(os.getpid(), signal.SIGUSR1)

    stopped = search(one_mode(), tmp_path, progress=progress)
    assert (stopped["status"], stopped["threshold_A"], done[-1]) == ("stopped", None, 7)
    assert search(one_mode(), tmp_path, resume=True, progress=progress)["status"] == "finished"
    assert done == list(range(1, len(done) + 1))


def test_earlier_results_are_kept_unless_they_are_to_be_replaced(one_mode, tmp_path):
    search(one_mode(), tmp_path, walltime=0)
    with pytest.raises(InputError, match="already holds results"):
        search(one_mode(), tmp_path)
    with pytest.raises(InputError, match=r"arc\.0\.time: not as when this search began"):
        search(one_mode("arc.0.time=5 ns"), tmp_path, resume=True)
    (tmp_path / "search.h5").write_bytes((tmp_path / "search.h5").read_bytes()[:999])
    with pytest.raises(InputError, match=r"search\.h5: cannot be read"):
        search(one_mode(), tmp_path, resume=True)

    runner.run(one_mode("beam.train.count=2"), tmp_path, Ranks.alone(), overwrite=True)
    with pytest.raises(InputError, match="nothing from which a search can go on"):
        search(one_mode(), tmp_path, resume=True)
    assert search(one_mode(), tmp_path, overwrite=True)["status"] == "finished"
    assert not (tmp_path / "history.h5").exists()


def test_a_changed_mode_table_is_noticed(one_mode, tmp_path):
    table = tmp_path / "modes.txt"
    columns = '["frequency GHz", "q_loaded", "strength"]'
    deck = one_mode(
        f"cavity.0.mode_table={{file = '{table}', columns = {columns}, convention = 'linac_r_over_q', azimuthal = 1}}"
    )
    table.write_text("1.9 1000 50\n")
    search(deck, tmp_path / "out", walltime=0)
    table.write_text("1.9 1000 51\n")
    with pytest.raises(InputError, match="has changed since this search began"):
        search(deck, tmp_path / "out", resume=True)


def test_the_command_stops_on_one_rank_and_ends_on_three(one_mode, one_mode_file, tmp_path, mpirun):
    settings = [
        "beam.points=",
        "beam.macroparticles=100",
        "beam.sigma_x=1 mm",
        "beam.sigma_y=1 mm",
        "beam.sigma_z=1 cm",
    ]
    alone = search(one_mode(*settings), tmp_path / "alone")
    command = ["threshold", one_mode_file, "--output", tmp_path / "shared", "--resume"]
    command += [word for setting in settings for word in ("--set", setting)]
    assert mpirun(*command, "--walltime", "1e-3", ranks=1).returncode == 75
    ended = mpirun(*command, ranks=3)
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.count("dipole of cavity 0") == 1
    shared = json.loads((tmp_path / "shared/summary.json").read_text())
    assert shared["threshold_A"] == pytest.approx(alone["threshold_A"], rel=1e-8)
