"""The checkpoint file by itself, on one rank."""

import tracemalloc
import zlib

import h5py
import numpy as np
import pytest

from sympim_mpi.base.errors import InputError, ModelWarning
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import COORDINATES
from sympim_mpi.storage.checkpoint import (
    DamagedCheckpointError,
    SavedRun,
    read_checkpoint,
    read_newest_sound,
    write_checkpoint,
)
from sympim_mpi.storage.snapshot import Snapshot


def example(sizes=(3, 0, 5), steps=7):
    random = np.random.default_rng(1)
    shared = {
        "modes/q": random.normal(size=(2, 3)),
        "modes/complex": np.array([1 + 2j]),
        "step": np.array(steps),
        "flags": np.array([True, False]),
        "nothing": np.empty((0, 4), dtype=np.int32),
    }
    # Views into wider tables, as a tracker's are.
    bunches = [random.normal(size=(8, size + 2))[:, 1:-1] for size in sizes]
    return SavedRun(steps, '{"title": "Köln µ"}', {"rows": 3}, Snapshot(shared, bunches))


def content(checkpoint):
    arrays = [*sorted(checkpoint.snapshot.shared.items()), *enumerate(checkpoint.snapshot.bunches)]
    described = [(key, value.dtype, value.shape, value.tobytes()) for key, value in arrays]
    return checkpoint.steps, checkpoint.input, checkpoint.history, described


@pytest.fixture
def path(tmp_path):
    write_checkpoint(tmp_path / "state.h5", example(), Ranks.alone())
    return tmp_path / "state.h5"


@pytest.mark.parametrize("sizes", [(), (0,), (3, 0, 5), (1,) * 3000, (2, 600_000, 1, 1)], ids=len)
def test_state_comes_back_bit_for_bit(tmp_path, sizes):
    write_checkpoint(tmp_path / "state.h5", example(sizes), Ranks.alone())
    assert content(read_checkpoint(tmp_path / "state.h5", Ranks.alone())) == content(example(sizes))
    assert [path.name for path in tmp_path.iterdir()] == ["state.h5"]


def test_file_has_the_documented_layout(path):
    table = np.hstack(example().snapshot.bunches)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 3
        assert file["counts"][:].tolist() == [[3, 0, 5]]
        for row, name in enumerate(COORDINATES):
            assert np.array_equal(file["particles"][name], table[row])
            assert file["checksums"][row] == zlib.crc32(table[row].tobytes())


def test_no_copy_of_the_particles_is_made(tmp_path):
    count = 2_000_000
    checkpoint = example([count])
    tracemalloc.start()
    write_checkpoint(tmp_path / "state.h5", checkpoint, Ranks.alone())
    while_writing = tracemalloc.get_traced_memory()[1]
    read_checkpoint(tmp_path / "state.h5", Ranks.alone())
    while_reading = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert while_writing < 4 * count
    assert while_reading < (64 + 4) * count


def test_a_flipped_bit_is_noticed_or_harmless_anywhere_in_the_file(path):
    sound, expected = path.read_bytes(), content(example())
    random = np.random.default_rng(2)
    noticed = 0
    for place in random.choice(len(sound), 300, replace=False):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        try:
            assert content(read_checkpoint(path, Ranks.alone())) == expected, place
        except DamagedCheckpointError:
            noticed += 1
    assert noticed > 100


@pytest.mark.parametrize("name", ["particles/ux", "shared/modes/q", "input", "history", "counts", "steps"])
def test_an_edited_value_is_noticed(path, name):
    with h5py.File(path, "r+") as file:
        file[name][...] = file[name][...] + 1
    with pytest.raises(DamagedCheckpointError, match=r"state\.h5 is damaged.*checksum"):
        read_checkpoint(path, Ranks.alone())


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
def test_a_cut_file_is_passed_over_with_a_warning(path, share):
    cut = path.with_name("cut.h5")
    cut.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.warns(ModelWarning, match=r"cut\.h5 is damaged.*Continuing from .*state\.h5"):
        assert read_newest_sound([cut, path], Ranks.alone()).steps == 7
    with pytest.raises(InputError, match=r"cut\.h5 is damaged.*--overwrite"):
        read_newest_sound([cut], Ranks.alone())


def test_a_newer_format_is_refused_and_not_passed_over(path):
    newer = path.with_name("newer.h5")
    with h5py.File(newer, "w") as file:
        file.attrs.update(format=np.bytes_("sympim-mpi checkpoint"), format_version=4)
    with pytest.raises(InputError, match=r"has format 4.*up to format 3.*newer version"):
        read_newest_sound([newer, path], Ranks.alone())


def test_another_hdf5_file_is_no_checkpoint(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(InputError, match="no checkpoint"):
        read_checkpoint(tmp_path / "other.h5", Ranks.alone())
