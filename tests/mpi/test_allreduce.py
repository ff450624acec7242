"""The compiled loop's calls to MPI_Allreduce: how many there are, and what happens when one fails."""

import json

import pytest

# Sends the kernel's calls through a Python function `allreduce`, which may pass them on to `real`.
INTERCEPT = """
import ctypes, json, sys
from sympim_mpi.base.parallel import Ranks

world, handles = Ranks.world(), Ranks.native_handles
Function = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_ssize_t] * 6)
real, calls = Function(handles(world)["allreduce"]), []
pointer = Function(lambda *arguments: calls.append(arguments) or allreduce(*arguments))
Ranks.native_handles = lambda ranks: handles(ranks) | {"allreduce": ctypes.cast(pointer, ctypes.c_void_p).value}
"""
COUNT = """
from sympim_mpi import Simulation, load_deck

allreduce = real
for particles in (10, 1000):
    settings = [f"beam.macroparticles={particles}", "beam.train.count=1", "output.every_steps=1e6"]
    simulation = Simulation(load_deck(sys.argv[1], settings))
    simulation.step(10)
    calls.clear()
    simulation.step(20)
    if world.rank == 0:
        print(json.dumps([count for _, _, count, *_ in calls]))
"""
FAIL = """
from mpi4py import MPI
from sympim_mpi.cli import main

def allreduce(*arguments):
    fails = str(world.rank) in sys.argv[1] and len(calls) >= 250
    return MPI.ERR_OTHER if fails else real(*arguments)

main(sys.argv[2:])
"""


def test_a_step_makes_one_call_whose_length_does_not_depend_on_the_particles(mpirun, endless_deck):
    few, many = map(json.loads, mpirun.script(INTERCEPT + COUNT, endless_deck).stdout.splitlines())
    assert len(few) == 20
    assert many == few


@pytest.mark.parametrize("failing", ["0 and 1", "0", "1"])
def test_a_failure_ends_all_ranks_with_a_message_and_the_run_can_be_continued(
    mpirun, tmp_path, endless_deck, assert_same_results, failing
):
    run = ["run", endless_deck, "--set", "run.max_steps=300", "--set", "checkpoint.every_steps=40", "--output"]
    result = mpirun.start("-c", INTERCEPT + FAIL, failing, *run, "run").wait()
    assert result.returncode == 1, result.stdout + result.stderr
    assert "MPI_Allreduce failed" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "run/summary.json").exists()
    if failing == "1":
        assert mpirun("restart", "run").returncode == mpirun(*run, "unbroken").returncode == 0
        assert_same_results(tmp_path / "run", tmp_path / "unbroken")
