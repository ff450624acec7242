import pytest

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks, check_launcher


@pytest.mark.parametrize("variable", ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_one_of_several_lone_processes_is_refused(monkeypatch, variable):
    ranks = Ranks.alone()
    monkeypatch.setenv(variable, "4")
    with pytest.raises(InputError, match=f"started 4 processes.*{variable}.*mpirun"):
        check_launcher(ranks)


def test_a_serial_run_inside_an_allocation_is_accepted(monkeypatch):
    ranks = Ranks.alone()
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "1")
    check_launcher(ranks)


def test_a_command_typed_into_the_shell_of_srun_is_accepted(monkeypatch):
    ranks = Ranks.alone()
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PTY_PORT", "40123")
    check_launcher(ranks)
    monkeypatch.setenv("SLURM_PROCID", "0")
    check_launcher(ranks)
    # The tasks of a second srun, started from that shell, inherit its variables.
    monkeypatch.setenv("SLURM_PROCID", "1")
    with pytest.raises(InputError, match="started 4 processes"):
        check_launcher(ranks)


def test_one_rank_can_end_them_all(mpirun):
    source = """
from sympim_mpi.base.parallel import Ranks, check_launcher
ranks = Ranks.world()
check_launcher(ranks)
ranks.abort(7) if ranks.rank else ranks.gather(0)
"""
    assert mpirun.start("-c", source).wait().returncode == 7


def test_without_a_library_the_message_says_how_to_get_one(mpirun):
    source = "from sympim_mpi.base.parallel import Ranks; Ranks.world()"
    result = mpirun.start("-c", source, ranks=None, env={"MPI4PY_LIBMPI": "absent.so"}).wait()
    assert "RunError: No MPI library" in result.stderr
    assert "pip install mpich" in result.stderr
