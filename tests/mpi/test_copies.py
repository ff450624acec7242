"""Every rank has its own copy of the modes. At each checkpoint the copies are made equal, or the run stops."""

# Runs the command, and scales the second rank's modes just before the checkpoint of step 80.
DISTURB = """
import sys
from sympim_mpi.cli import main
from sympim_mpi.run import Tracker

snapshot = Tracker.snapshot

def disturbed(tracker):
    if tracker.ranks.rank == 1 and tracker.steps == 80:
        tracker.arrays.modes.p[:] *= 1 + float(sys.argv[1])
    return snapshot(tracker)

Tracker.snapshot = disturbed
main(sys.argv[2:])
"""


def test_a_copy_that_has_drifted_is_mended_and_one_that_is_wrong_stops_the_run(
    mpirun, tmp_path, endless_deck, assert_same_results
):
    def run(change):
        settings = ["--set", "run.max_steps=200", "--set", "checkpoint.every_steps=40"]
        return mpirun.start("-c", DISTURB, change, "run", endless_deck, *settings, "--output", change).wait()

    assert run("0").returncode == run("1e-9").returncode == 0
    assert_same_results(tmp_path / "1e-9", tmp_path / "0")

    stopped = run("1e-3")
    assert stopped.returncode == 1
    assert stopped.stderr.count("Rank 1's copy of modes/mode_p differs") == 1
    assert [int(path.stem.removeprefix("step-")) for path in tmp_path.glob("1e-3/checkpoints/*.h5")] == [40]
