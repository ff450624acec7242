"""The history of a run: a journal while it runs, and history.h5 once it stops.

An HDF5 file that is being extended does not survive a kill. The journal does: it is one file of bare
float64 rows for each table, only ever appended to, and a checkpoint records how many rows are its own.
"""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import RunError, warn
from sympim_mpi.storage.checksum import crc32
from sympim_mpi.storage.files import create_hdf5, fixed_text, open_hdf5, replacing, writing

FORMAT = "sympim-mpi history"
FORMAT_VERSION = 1
HISTORY = "history.h5"
JOURNALS = ".journal-*.f64"

# The last word of a dataset's name is its unit, if it is one of these.
_UNITS = {"s", "m", "deg", "J", "eV", "C", "V", "A", "W", "Hz"}
_BLOCK_BYTES = 1 << 23

Rows = Mapping[str, NDArray[np.float64]]
Block = NDArray[np.float64]


class _JournalOfRows:
    """Datasets that have a row in common, side by side in one journal."""

    def __init__(self, folder: Path, name: str, shapes: dict[str, list[int]]) -> None:
        self.path = folder / JOURNALS.replace("*", name)
        self.shapes = shapes
        self.widths = [math.prod(shape) for shape in shapes.values()]
        self.width = sum(self.widths)
        self.rows = 0
        self.checksum = 0

    def record(self) -> dict[str, Any]:
        return {"shapes": self.shapes, "rows": self.rows, "checksum": self.checksum}

    def join(self, rows: Rows) -> Block:
        columns = zip(self.shapes, self.widths, strict=True)
        joined = np.hstack([rows[key].reshape(len(rows[key]), width) for key, width in columns])
        return np.ascontiguousarray(joined, dtype=np.float64)

    def split(self, block: Block) -> Rows:
        columns = zip(self.shapes.items(), np.hsplit(block, np.cumsum(self.widths[:-1], dtype=int)), strict=True)
        return {key: values.reshape(len(block), *shape) for (key, shape), values in columns}

    def cut(self, rows: int, checksum: int) -> None:
        """Keep only the journal's first rows."""
        with self.path.open("ab") as journal:
            journal.truncate(8 * self.width * rows)
        self.rows = rows
        self.checksum = checksum

    def append(self, block: Block) -> None:
        if len(block):
            with self.path.open("ab") as journal:
                journal.write(block.data)
            self.rows += len(block)
            self.checksum = crc32([block], self.checksum)

    def read(self, path: Path, rows: int) -> Iterator[Block]:
        """The first rows of a journal or of a history.h5, a few megabytes at a time."""
        stride = max(1, _BLOCK_BYTES // (8 * self.width))
        spans = [(start, min(start + stride, rows)) for start in range(0, rows, stride)]
        if path.name == HISTORY:
            with open_hdf5(path) as file:
                for start, stop in spans:
                    yield self.join({key: file[key][start:stop] for key in self.shapes})
        else:
            with path.open("rb") as journal:
                for start, stop in spans:
                    values = np.frombuffer(journal.read(8 * self.width * (stop - start)))
                    yield values.reshape(stop - start, self.width)

    def find(self, record: Mapping[str, Any], folder: Path) -> Path | None:
        """The file in a folder that begins with the recorded rows."""
        for path in (folder / self.path.name, folder / HISTORY):
            with suppress(OSError, KeyError, RuntimeError, ValueError):
                if crc32(self.read(path, record["rows"])) == record["checksum"]:
                    return path
        return None

    def restore(self, record: Mapping[str, Any], source: Path) -> None:
        if self.path.exists() and source.samefile(self.path):
            self.cut(record["rows"], record["checksum"])
        else:
            self.cut(0, 0)
            for block in self.read(source, record["rows"]):
                self.append(block)


class History:
    """The rows of one run, kept by one rank. Memory does not grow with their number."""

    def __init__(self, folder: Path, example: Rows) -> None:
        """`example` shows the datasets and their widths. Call `begin` or `restore` next."""
        self.folder = folder
        self.first_step = 0
        self.failure: RunError | None = None
        shapes: dict[str, dict[str, list[int]]] = {}
        for key in sorted(example):
            table = key.partition("/")[0] if "/" in key else "steps"
            shapes.setdefault(table, {})[key] = list(example[key].shape[1:])
        self._tables = {name: _JournalOfRows(folder, name, shapes[name]) for name in shapes}

    def begin(self, first_step: int = 0) -> None:
        self.first_step = first_step
        for table in self._tables.values():
            with writing(table.path):
                table.cut(0, 0)

    def restore(self, record: Mapping[str, Any], source: Path, steps: int) -> None:
        """Begin with just the rows that a checkpoint at `steps` recorded, from the folder `source`."""
        found = {
            name: path
            for name, table in self._tables.items()
            if record["tables"].get(name, {}).get("shapes") == table.shapes
            and (path := table.find(record["tables"][name], source))
        }
        # A table that is newer than the checkpoint begins here.
        newer = self._tables.keys() - record["tables"].keys() - {"steps", "bunches"}
        if len(found) + len(newer) == len(self._tables):
            self.first_step = record["first_step"]
            for name, table in self._tables.items():
                with writing(table.path):
                    if name in newer:
                        table.cut(0, 0)
                    else:
                        table.restore(record["tables"][name], found[name])
            return
        message = (
            f"The history up to step {steps} is absent from {source}, or does not match the checkpoint, "
            f"so {HISTORY} will begin after that step. The other results are complete."
        )
        if (self.folder / HISTORY).exists():
            aside = self.folder / f"history-before-step-{steps}.h5"
            with writing(aside):
                (self.folder / HISTORY).replace(aside)
            message += f" The earlier file is now {aside}."
        warn(message)
        self.begin(steps)

    def append(self, rows: Rows) -> None:
        """A failure waits in `failure` for `commit`, since the other ranks are not listening now."""
        try:
            for table in self._tables.values():
                with writing(table.path):
                    table.append(table.join(rows))
        except RunError as error:
            self.failure = error

    def commit(self) -> dict[str, Any]:
        """Flush the journal to disk, and return the record that a checkpoint keeps of it."""
        if self.failure:
            raise self.failure
        for table in self._tables.values():
            with writing(table.path), table.path.open("ab") as journal:
                os.fsync(journal.fileno())
        tables = {name: table.record() for name, table in self._tables.items()}
        return {"first_step": self.first_step, "tables": tables}

    def publish(self, closing: Rows, resolved_input: str, modes: Iterable[Mapping[str, Any]]) -> None:
        """Turn the journal into history.h5. The closing rows go at its end, but belong to no checkpoint."""
        with replacing(self.folder / HISTORY) as partial, create_hdf5(partial) as file:
            file.attrs["format"] = fixed_text(FORMAT)
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["program_version"] = fixed_text(version("sympim-mpi"))
            file.attrs["first_step"] = self.first_step
            file["input"] = fixed_text(resolved_input)
            _describe_modes(file, list(modes))
            for table in self._tables.values():
                _copy(table, closing, file)
        for table in self._tables.values():
            with writing(table.path):
                table.path.unlink()


def _describe_modes(file: h5py.File, modes: list[Mapping[str, Any]]) -> None:
    file["modes/name"] = np.array([fixed_text(mode["name"]) for mode in modes], dtype=np.bytes_)
    file["modes/cavity"] = np.array([mode["cavity"] for mode in modes], dtype=np.int64)
    file["modes/above_cutoff"] = np.array([mode.get("above_cutoff", False) for mode in modes], dtype=np.int8)
    file["modes/frequency_Hz"] = np.array([mode["frequency_Hz"] for mode in modes], dtype=np.float64)
    file["modes/frequency_Hz"].attrs["unit"] = fixed_text("Hz")


def _copy(table: _JournalOfRows, closing: Rows, file: h5py.File) -> None:
    last = table.join(closing) if table.shapes.keys() <= closing.keys() else np.empty((0, table.width))
    for key, shape in table.shapes.items():
        dataset = file.create_dataset(key, (table.rows + len(last), *shape), np.float64)
        unit = key.rpartition("_")[2]
        dataset.attrs["unit"] = fixed_text(unit if unit in _UNITS else "1")
    start = 0
    for block in chain(table.read(table.path, table.rows), [last]):
        for key, values in table.split(block).items():
            file[key][start : start + len(block)] = values
        start += len(block)


def read_input(folder: Path) -> str | None:
    """The resolved input that a folder's history.h5 holds, if it has a readable one."""
    with suppress(OSError, KeyError, RuntimeError, ValueError), open_hdf5(folder / HISTORY) as file:
        return str(file["input"][()].decode())
    return None
