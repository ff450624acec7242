import shutil
import tracemalloc

import h5py
import numpy as np
import pytest

from sympim_mpi.base.errors import ModelWarning
from sympim_mpi.storage.history import History, read_input

MODES = [
    {"name": "TM110", "cavity": 0, "frequency_Hz": 1e9},
    {"name": "π mode", "cavity": 1, "frequency_Hz": 2e9},
]


def rows(start, stop):
    """Rows that can be told apart, with a bunch for every third step."""
    steps = np.arange(start, stop, dtype=float)
    return {
        "time_s": steps,
        "mode_energy_J": np.outer(steps, [2, 3]),
        "probe_current_A": np.empty((len(steps), 0)),
        "bunches/slot": steps[steps % 3 == 0],
    }


def begun(folder, stop):
    history = History(folder, rows(0, 0))
    history.begin()
    history.append(rows(0, stop))
    return history


def assert_holds(folder, expected):
    with h5py.File(folder / "history.h5") as file:
        for key, values in expected.items():
            assert np.array_equal(file[key], values), key


def test_file_describes_itself(tmp_path):
    begun(tmp_path, 10).publish(rows(10, 11), '{"title": "é"}', MODES)
    assert_holds(tmp_path, rows(0, 11))
    assert read_input(tmp_path) == '{"title": "é"}'
    with h5py.File(tmp_path / "history.h5") as file:
        assert list(file["modes/name"].asstr("utf-8")) == ["TM110", "π mode"]
        assert list(file["modes/frequency_Hz"]) == [1e9, 2e9]
        assert [file[key].attrs["unit"] for key in rows(0, 0)] == [b"s", b"J", b"A", b"1"]
    assert [path.name for path in tmp_path.iterdir()] == ["history.h5"]


@pytest.mark.parametrize("end", ["killed", "stopped"])
@pytest.mark.parametrize("destination", ["run", "elsewhere"])
def test_rows_after_the_checkpoint_are_dropped(tmp_path, end, destination):
    for name in {"run", destination}:
        (tmp_path / name).mkdir()
    history = begun(tmp_path / "run", 10)
    record = history.commit()
    history.append(rows(100, 105))
    if end == "stopped":
        history.publish(rows(200, 201), "{}", MODES)
    else:
        with (tmp_path / "run/.journal-steps.f64").open("ab") as journal:
            journal.write(b"half a row")

    continued = History(tmp_path / destination, rows(0, 0))
    continued.restore(record, tmp_path / "run", steps=10)
    continued.append(rows(10, 20))
    continued.publish(rows(0, 0), "{}", MODES)
    assert_holds(tmp_path / destination, rows(0, 20))


def test_other_rows_are_not_taken_for_the_checkpoints_and_are_kept(tmp_path):
    record = begun(tmp_path, 10).commit()
    other = begun(tmp_path, 0)
    other.append(rows(50, 70))
    other.publish(rows(0, 0), "{}", MODES)
    before = shutil.copy(tmp_path / "history.h5", tmp_path / "copy")

    continued = History(tmp_path, rows(0, 0))
    with pytest.warns(ModelWarning, match="history up to step 10 is absent"):
        continued.restore(record, tmp_path, steps=10)
    continued.append(rows(10, 12))
    continued.publish(rows(0, 0), "{}", MODES)
    assert_holds(tmp_path, rows(10, 12))
    assert (tmp_path / "history-before-step-10.h5").read_bytes() == before.read_bytes()
    with h5py.File(tmp_path / "history.h5") as file:
        assert file.attrs["first_step"] == 10


def test_ten_million_rows_take_little_memory(tmp_path):
    tracemalloc.start()
    history = History(tmp_path, {"time_s": np.empty(0)})
    history.begin()
    for start in range(0, 10**7, 10**5):
        history.append({"time_s": np.arange(start, start + 10**5, dtype=float)})
    history.publish({}, "{}", MODES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    assert_holds(tmp_path, {"time_s": np.arange(10**7)})
