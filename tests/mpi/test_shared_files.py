"""Files that several ranks write at once, with each writer that this build of h5py has."""

import zlib

import h5py
import numpy as np
import pytest

WRITERS = ["mpi-io", "mpio"] if h5py.get_config().mpi else ["mpi-io"]

# Each value tells its bunch, its row and its particle. The second of three ranks holds nothing.
PRELUDE = """
import sys
from pathlib import Path
import numpy as np
from sympim_mpi.base.errors import InputError, RunError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.storage.snapshot import Snapshot
from sympim_mpi.storage.checkpoint import SavedRun, read_checkpoint, write_checkpoint

ranks, path = Ranks.world(), Path(sys.argv[1])
SIZES = [5, 0, 1, 20_001]

def part(bunch, share):
    return 1e7 * bunch + 1e6 * np.arange(8.0)[:, None] + np.arange(SIZES[bunch])[share]

def own():
    share = [np.s_[0::2], np.s_[:0], np.s_[1::2]][ranks.rank]
    return [part(bunch, share) for bunch in range(len(SIZES))]

def write():
    write_checkpoint(path, SavedRun(1, "{}", {}, Snapshot({}, own())), ranks, sys.argv[2])
"""

WRITE_AND_READ = """
write()
for read, written in zip(read_checkpoint(path, ranks).snapshot.bunches, own(), strict=True):
    assert np.array_equal(read, written)
"""

READ_ON_OTHER_RANKS = """
bunches = read_checkpoint(path, ranks).snapshot.bunches
assert abs(sum(bunch.shape[1] for bunch in bunches) - sum(SIZES) / ranks.size) < 1
for number, bunch in enumerate(bunches):
    whole = np.hstack(ranks.gather(bunch))
    assert np.array_equal(whole[:, whole[0].argsort()], part(number, np.s_[:]))
"""

# The last rank's writes fail as on a full disk, after the first rank has laid the file out.
FILL_THE_DISK = """
import resource
write()
sound = path.read_bytes()
if ranks.rank == 2:
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(sound) // 2, resource.RLIM_INFINITY))
try:
    write()
except RunError as error:
    assert "cannot write" in str(error) and path.name in str(error), error
else:
    sys.exit("no failure")
assert path.read_bytes() == sound
"""

NOTICE_DAMAGE = """
try:
    read_checkpoint(path, ranks)
except InputError as error:
    assert "is damaged" in str(error), error
else:
    sys.exit("no failure")
"""


@pytest.mark.parametrize("writer", WRITERS)
def test_any_number_of_ranks_reads_and_verifies_what_three_wrote(mpirun, tmp_path, writer):
    path = tmp_path / "run at 12:30 é" / ("long" * 60) / "state.h5"
    path.parent.mkdir(parents=True)
    mpirun.script(PRELUDE + WRITE_AND_READ, path, writer, ranks=3)
    mpirun.script(PRELUDE + READ_ON_OTHER_RANKS, path, ranks=2)
    with h5py.File(path, "r+") as file:
        assert file["checksums"][1] == zlib.crc32(file["particles/y"][:])
        file["particles/y"][-1] = np.nextafter(file["particles/y"][-1], 0)
    mpirun.script(PRELUDE + NOTICE_DAMAGE, path, ranks=2)


@pytest.mark.parametrize("writer", WRITERS)
def test_one_ranks_failure_to_write_reaches_all_and_spoils_nothing(mpirun, tmp_path, writer):
    mpirun.script(PRELUDE + FILL_THE_DISK, tmp_path / "state.h5", writer, ranks=3)
    assert [path.name for path in tmp_path.iterdir()] == ["state.h5"]
