"""Runs on real ranks that are killed, signalled, or continued on another number of ranks."""

import json
import os
import random
import shutil
import signal
import time

import pytest

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import load_deck
from sympim_mpi.run import runner
from sympim_mpi.storage.folder import list_checkpoints

# Takes each "folder steps" pair to its end as --resume does, in one launch, since launches are slow.
RESUME = """
import sys
from pathlib import Path
from sympim_mpi.run import runner
from sympim_mpi.deck import load_deck
from sympim_mpi.base.parallel import Ranks

for folder, steps in zip(sys.argv[2::2], sys.argv[3::2]):
    deck = load_deck(sys.argv[1], [f"run.max_steps={steps}"])
    assert runner.run(deck, Path(folder), Ranks.world(), resume=True)["status"] == "finished"
"""


def newest_step(folder):
    return max(list_checkpoints(folder / "checkpoints"), default=0)


def being_written(folder):
    return any((folder / "checkpoints").glob("*.partial"))


def freeze_in_a_checkpoint(job, family, folder):
    while True:
        job.wait_until(lambda: being_written(folder))
        for pid in family:
            os.kill(pid, signal.SIGSTOP)
        time.sleep(0.05)
        if being_written(folder):
            return
        for pid in family:
            os.kill(pid, signal.SIGCONT)


def test_resuming_after_any_kill_gives_the_unbroken_result(mpirun, tmp_path, endless_deck, assert_same_results):
    chance, folder = random.Random(3), tmp_path / "run"
    command = ["run", endless_deck, "--output", folder, "--resume", "--set", "checkpoint.every_steps=23"]
    copies = []
    for kill in range(6):
        target = newest_step(folder) + chance.randrange(1, 70)
        job = mpirun.start("-m", "sympim_mpi", *command)
        job.wait_until(lambda target=target: newest_step(folder) >= target)
        family = job.family()
        time.sleep(chance.uniform(0, 0.05))
        if kill % 2:
            freeze_in_a_checkpoint(job, family, folder)
        job.kill(family)
        assert being_written(folder) or not kill % 2
        copies.append(shutil.copytree(folder, tmp_path / f"kill-{kill}"))

    end = newest_step(folder) + 30
    mpirun.script(RESUME, endless_deck, *(word for name in ["unbroken", *copies] for word in (name, end)))
    for copy in copies:
        assert_same_results(copy, tmp_path / "unbroken")
        assert not being_written(copy)


@pytest.mark.parametrize(("before", "after", "particles"), [(2, 1, 11), (2, 3, 11), (2, 3, 1), (1, 4, 3)])
def test_another_number_of_ranks_continues(
    mpirun, tmp_path, endless_deck, assert_same_results, before, after, particles
):
    settings = [
        f"beam.macroparticles={particles}",
        "run.max_steps=400",
        "beam.offset_x=3 mm",
        "beam.offset_y=1 mm",
        # A rank with one particle cannot tell a bunch's tilt, and then a bunch on a line loses digits of its emittance.
        "beam.emittance_x=50 um",
        "beam.emittance_y=50 um",
    ]
    runner.run(load_deck(endless_deck, settings), tmp_path / "unbroken", Ranks.alone())

    flags = [word for setting in settings for word in ("--set", setting)]
    stopped = mpirun("run", endless_deck, "--output", "run", "--stop-after", 290, *flags, ranks=before)
    assert stopped.returncode == 75, stopped.stderr
    finished = mpirun("restart", "run", ranks=after)
    assert finished.returncode == 0, finished.stderr

    shares = json.loads((tmp_path / "run/summary.json").read_text())["particles_per_rank"]
    assert (len(shares), sum(shares)) == (after, 8 * particles)  # the run makes eight bunches
    assert max(shares) - min(shares) <= 1
    assert_same_results(tmp_path / "run", tmp_path / "unbroken", within=1e-11)


def test_each_request_to_stop_ends_all_ranks_with_a_checkpoint(mpirun, tmp_path, endless_deck, assert_same_results):
    folder = tmp_path / "run"
    command = ["run", endless_deck, "--output", folder, "--resume", "--set", "checkpoint.every_steps=50"]

    def assert_stopped(result, earlier_step):
        assert result.returncode == 75, result.stdout + result.stderr
        summary = json.loads((folder / "summary.json").read_text())
        assert summary["status"] == "stopped"
        assert summary["steps"] == newest_step(folder) > earlier_step

    # Open MPI's launcher passes on only USR1 without killing the ranks, so the others go to one rank.
    for number, target in ((signal.SIGUSR1, 0), (signal.SIGTERM, -1), (signal.SIGINT, -2)):
        step = newest_step(folder)
        job = mpirun.start("-m", "sympim_mpi", *command)
        job.wait_until(lambda step=step: newest_step(folder) > step)
        family = job.family()
        os.kill(family[target], number)
        assert_stopped(job.wait(), step)
    step = newest_step(folder)
    assert_stopped(mpirun(*command, "--walltime", "0:00:01"), step)

    end = newest_step(folder) + 30
    mpirun.script(RESUME, endless_deck, "unbroken", end, folder, end)
    assert_same_results(folder, tmp_path / "unbroken")


def test_a_second_run_cannot_enter_the_folder(mpirun, tmp_path, endless_deck):
    first = mpirun.start("-m", "sympim_mpi", "run", endless_deck, "--output", "run", ranks=None)
    first.wait_until((tmp_path / "run/.journal-steps.f64").exists)
    second = mpirun("run", endless_deck, "--output", "run", "--overwrite")
    assert second.returncode == 2
    assert second.stderr.count("another run is writing") == 1
    first.process.send_signal(signal.SIGINT)
    assert first.wait().returncode == 75
