"""This environment, with Open MPI and parallel h5py, beside one with MPICH and the serial wheel."""

import sys

import pytest

from sympim_mpi.base.parallel import mpi_library
from sympim_mpi.storage.shared_file import default_writer


def test_the_builds_are_what_they_should_be(mpirun, mpich_python):
    assert (mpi_library().startswith("Open MPI"), default_writer()) == (True, "mpio")
    source = "import h5py; from mpi4py import MPI; print(MPI.get_vendor()[0], h5py.get_config().mpi)"
    assert mpirun.script(source, ranks=None, python=mpich_python).stdout.split() == ["MPICH", "False"]


def test_each_build_continues_what_the_other_wrote(mpirun, mpich_python, tmp_path, endless_deck, assert_same_results):
    command = ["run", endless_deck, "--set", "run.max_steps=900", "--output"]
    assert mpirun(*command, "unbroken", python=mpich_python).returncode == 0
    for python, status in ((sys.executable, 75), (mpich_python, 75), (sys.executable, 0)):
        result = mpirun(*command, "run", "--resume", "--stop-after", 300, python=python)
        assert result.returncode == status, result.stderr
    assert_same_results(tmp_path / "run", tmp_path / "unbroken", within=1e-11)


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_the_other_builds_launcher_is_refused(mpirun, mpich_python, tmp_path, endless_deck, library):
    own, other = (mpich_python, sys.executable) if library == "MPICH" else (sys.executable, mpich_python)
    result = mpirun("run", endless_deck, "--output", "run", "--stop-after", 1, python=own, launcher_of=other)
    assert result.returncode == 2
    assert f"does not belong to the MPI library in use, {library}" in result.stderr
    assert not (tmp_path / "run").exists()
