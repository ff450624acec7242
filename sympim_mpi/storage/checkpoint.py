"""One HDF5 file with the whole state and the resolved input.

    attributes format, format_version
    steps                   the steps taken
    input                   the resolved deck, as the bytes of JSON
    shared/…                what all ranks have in common: the modes, the RF controllers, what was read from files, the
                            energy balance, and where each bunch is. Datasets carry the attributes unit and meaning.
                            Format 3 adds bunches/owner, sharing_ranks and state/*_rest
    counts[rank, bunch]     how many particles of each bunch each writing rank held
    particles/x, y, z, ux, uy, uz, weight, id
                            float64: rank 0's bunches one after the other, then rank 1's, and so on
    history                 as the bytes of JSON: the datasets, row count and CRC-32 of each table of the history
    checksums[8]            the CRC-32 of each whole particle dataset, as zlib.crc32 gives it
    attribute checksum      the CRC-32 of the name, type, shape and bytes of all other datasets, in order of name

HDF5's own checksums protect the file's structure. No rank gathers or copies the beam: the first lays out the file, and
each then writes its own part of each dataset.
"""

import errno
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError, RunError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import COORDINATES
from sympim_mpi.storage import checksum
from sympim_mpi.storage.files import fixed_text, open_hdf5
from sympim_mpi.storage.shared_file import Writer, read_column, write_columns
from sympim_mpi.storage.snapshot import Snapshot

DEFAULT_EVERY_S = 1800.0  # of wall time between checkpoints, where the deck has no schedule
FORMAT = "sympim-mpi checkpoint"
FORMAT_VERSION = 3

_ROWS = {f"particles/{name}": row for row, name in enumerate(COORDINATES)}
_PARTICLE_TYPE = np.dtype(np.float64)

Arrays = dict[str, NDArray[Any]]


class DamagedCheckpointError(InputError):
    """The file is not what was written, so an older checkpoint may serve in its place."""


@dataclass
class SavedRun:
    steps: int
    input: str  # the resolved deck, as JSON
    history: dict[str, Any]  # how much of the history belongs to this state: see History.commit
    snapshot: Snapshot


def write_checkpoint(path: Path, checkpoint: SavedRun, ranks: Ranks, writer: Writer | None = None) -> None:
    """Collective. The file appears whole or not at all."""
    bunches = checkpoint.snapshot.bunches
    counts = np.array(ranks.gather([bunch.shape[1] for bunch in bunches]), dtype=np.int64)
    header: Arrays = {
        "steps": np.array(checkpoint.steps, dtype=np.int64),
        "input": np.frombuffer(checkpoint.input.encode(), dtype=np.uint8),
        "history": np.frombuffer(json.dumps(checkpoint.history).encode(), dtype=np.uint8),
        "counts": counts,
        "checksums": _particle_checksums(bunches, int(counts[ranks.rank + 1 :].sum()), ranks),
        **{f"shared/{key}": np.asarray(value) for key, value in checkpoint.snapshot.shared.items()},
    }

    def describe(file: h5py.File) -> None:
        file.attrs["format"] = fixed_text(FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["checksum"] = _header_checksum(header)
        for name, value in header.items():
            file[name] = value
        for key, (unit, meaning) in checkpoint.snapshot.notes.items():
            file[f"shared/{key}"].attrs.update(unit=fixed_text(unit), meaning=fixed_text(meaning))

    write_columns(
        path,
        ranks,
        count=int(counts[ranks.rank].sum()),
        dtypes=dict.fromkeys(_ROWS, _PARTICLE_TYPE),
        pieces=lambda name: (bunch[_ROWS[name]] for bunch in bunches),
        describe=describe,
        writer=writer,
    )


def read_checkpoint(path: Path, ranks: Ranks) -> SavedRun:
    """Read and verify a checkpoint, which any number of ranks may have written. Collective."""
    header = ranks.on_root(lambda: _read_header(path))
    counts = header["counts"]
    start, stop = _stretch(counts, ranks)

    # The file holds each writer's part of each bunch in turn. Our stretch overlaps some of those parts.
    ends = counts.cumsum().reshape(counts.shape)
    overlap = ends.clip(start, stop) - (ends - counts).clip(start, stop)
    filled = overlap.cumsum(axis=0)
    bunches = [np.empty((len(COORDINATES), count)) for count in overlap.sum(axis=0)]
    parts = [
        bunches[bunch][:, filled[writer, bunch] - overlap[writer, bunch] : filled[writer, bunch]]
        for writer, bunch in zip(*overlap.nonzero(), strict=True)
    ]
    with ranks.together(), _reading(path) as file:
        for name, row in _ROWS.items():
            read_column(file[name], start, (part[row] for part in parts))
    if not np.array_equal(_particle_checksums(parts, int(counts.sum()) - stop, ranks), header["checksums"]):
        raise _damaged(path, "its particles do not match their checksum")

    shared = {name.removeprefix("shared/"): header[name] for name in header if name.startswith("shared/")}
    return SavedRun(
        steps=int(header["steps"]),
        input=header["input"].tobytes().decode(),
        history=json.loads(header["history"].tobytes()),
        snapshot=Snapshot(shared, bunches, version=int(header["version"])),
    )


def read_newest_sound(paths: Sequence[Path], ranks: Ranks) -> SavedRun:
    """Read the first of these checkpoints that is not damaged, and warn of those that are. Collective."""
    faults = []
    for path in paths:
        try:
            checkpoint = read_checkpoint(path, ranks)
        except DamagedCheckpointError as error:
            faults.append(str(error))
            continue
        if faults:
            warn(f"{' '.join(faults)} Continuing from {path}.")
        return checkpoint
    raise InputError(f"{' '.join(faults)} Restore a sound copy, or run the deck again with --overwrite.")


def _stretch(counts: NDArray[np.int64], ranks: Ranks) -> tuple[int, int]:
    """Which of the file's particles this rank reads: those it wrote, or else an even share."""
    if len(counts) == ranks.size:
        return int(counts[: ranks.rank].sum()), int(counts[: ranks.rank + 1].sum())
    total = int(counts.sum())
    return total * ranks.rank // ranks.size, total * (ranks.rank + 1) // ranks.size


def _read_header(path: Path) -> Arrays:
    """Everything but the particles."""
    header: Arrays = {}

    def take(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and name not in _ROWS:
            header[name] = item[...]

    with _reading(path) as file:
        if file.attrs.get("format") != fixed_text(FORMAT):
            raise InputError(f"{path}: this is no checkpoint. Name a run's folder, or a file in its checkpoints/.")
        version = file.attrs["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: this checkpoint has format {version}, and this sympim-mpi reads up to format "
                f"{FORMAT_VERSION}. Continue it with the newer version that wrote it."
            )
        file.visititems(take)
        if _header_checksum(header) != file.attrs["checksum"]:
            raise _damaged(path, "its input and fields do not match their checksum")
    return header | {"version": np.array(version)}


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    # h5py turns the library's complaints into any of these.
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EIO, errno.ENOENT):
            raise RunError(f"{path}: cannot read: {os.strerror(error.errno)}.") from error
        raise _damaged(path, "it cannot be read as HDF5") from error


def _damaged(path: Path, reason: str) -> DamagedCheckpointError:
    return DamagedCheckpointError(f"{path} is damaged: {reason}.")


def _header_checksum(header: Arrays) -> int:
    return checksum.crc32(
        piece
        for name, value in sorted(header.items())
        for piece in (f"{name} {value.dtype.str} {value.shape}".encode(), value.tobytes())
    )


def _particle_checksums(parts: list[NDArray[np.float64]], after: int, ranks: Ranks) -> NDArray[np.uint32]:
    """Of each coordinate's whole dataset, in which `after` particles follow this rank's parts."""
    of_this_rank = [checksum.crc32(part[row] for part in parts) for row in _ROWS.values()]
    return np.array(checksum.join(of_this_rank, after * _PARTICLE_TYPE.itemsize, ranks), dtype=np.uint32)
