import errno
import fcntl
import os

import pytest

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.storage.files import write_json
from sympim_mpi.storage.folder import OutputFolder

HOLD = """
import time
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.storage.folder import OutputFolder
with OutputFolder("out", Ranks.world()) as folder:
    folder.create()
    print("locked", flush=True)
    time.sleep(60)
"""


def test_a_busy_folder_is_refused_until_its_owner_is_killed(mpirun, tmp_path):
    owner = mpirun.start("-c", HOLD, ranks=1)
    owner.wait_until(lambda: "locked" in owner.output()[0])
    with (
        pytest.raises(InputError, match="another run is writing"),
        OutputFolder(tmp_path / "out", Ranks.alone()),
    ):
        pass
    owner.kill()
    with OutputFolder(tmp_path / "out", Ranks.alone()) as folder:
        folder.create()


def test_results_that_appear_during_set_up_are_not_overwritten(tmp_path):
    with OutputFolder(tmp_path / "out", Ranks.alone()) as slow:
        with OutputFolder(tmp_path / "out", Ranks.alone()) as quick:
            quick.create()
            quick.write_summary({"status": "finished"})
        with pytest.raises(InputError, match="another run has just written"):
            slow.create(clear=True)
        assert slow.read_summary()["status"] == "finished"


def test_clearing_removes_only_our_files(tmp_path):
    ours = ["summary.json", "history.h5", "beam.h5", "checkpoints/step-000000000005.h5", ".sympim-0.partial"]
    theirs = ["deck.toml", "my.h5", "checkpoints/step-best.h5", "checkpoints/notes.txt"]
    (tmp_path / "checkpoints").mkdir()
    for name in ours + theirs:
        (tmp_path / name).touch()
    with OutputFolder(tmp_path, Ranks.alone()) as folder:
        folder.create(clear=True)
    assert [name for name in ours + theirs if (tmp_path / name).exists()] == theirs


@pytest.mark.parametrize("name", ["file", "file/below"])
def test_a_file_cannot_be_the_folder(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"), OutputFolder(tmp_path / name, Ranks.alone()):
        pass


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with OutputFolder(tmp_path, Ranks.alone()) as folder, pytest.warns(ModelWarning, match="no locks"):
        folder.create()


def test_a_file_is_on_disk_before_it_gets_its_name(tmp_path, monkeypatch):
    path, flushed = tmp_path / "summary.json", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.append((os.fstat(descriptor).st_ino, path.exists())))
    write_json(path, {})
    assert flushed == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_number_that_is_not_finite_is_written_as_null_and_named(tmp_path):
    summary = {"gain_eV": 1.0, "ports": [{"time_s": float("inf")}, {"time_s": float("nan")}], "warnings": ["earlier"]}
    with OutputFolder(tmp_path / "out", Ranks.alone()) as folder:
        folder.create()
        with pytest.warns(ModelWarning, match="ports.time_s: has no finite value"):
            folder.write_summary(summary)
        written = folder.read_summary()
    assert (written["gain_eV"], written["ports"]) == (1.0, [{"time_s": None}] * 2)
    assert [warning[:7] for warning in written["warnings"]] == ["earlier", "ports.t"]
