"""Writing a file so that a kill or a full disk leaves the old one or the new one, never a part."""

import errno
import io
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sympim_mpi.base.errors import RunError
from sympim_mpi.formats.hdf5 import open_hdf5 as open_hdf5

PARTIAL_FILES = ".sympim-*.partial"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report the system's failure to write a path as a RunError."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(
            f"{path}: cannot write: {reason}. Check the free space, the quota and the permissions there. "
            "Any earlier checkpoints are whole."
        ) from error


def partial_name(path: Path) -> Path:
    # Random, since ranks of a killed run may still be writing, and Open MPI names a semaphore after the file.
    return path.with_name(PARTIAL_FILES.replace("*", secrets.token_hex(8)))


def discard(partial: Path) -> None:
    with suppress(OSError):
        partial.unlink()


def publish(partial: Path, path: Path) -> None:
    """Flush a complete file to disk, and give it its name."""
    _flush(partial)
    partial.replace(path)
    try:
        _flush(path.parent)
    except OSError as error:
        # Some network file systems cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write under. That file takes the place of `path` if the block succeeds."""
    partial = partial_name(path)
    try:
        with writing(path):
            yield partial
            publish(partial, path)
    finally:
        discard(partial)


def write_json(path: Path, content: object) -> None:
    """Write strict JSON, from one rank."""
    text = json.dumps(content, indent=2, allow_nan=False)
    with replacing(path) as partial:
        partial.write_text(text + "\n", encoding="ascii")


class _DeferringFile(io.FileIO):
    """Holds back a failure to write, after which the HDF5 library could not close its file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0


@contextmanager
def create_hdf5(path: Path) -> Iterator[h5py.File]:
    """A new HDF5 file, on one rank. A failure to write is an OSError at the end of the block."""
    with _DeferringFile(path, "w+") as raw:
        try:
            # The 1.8 file format is the first whose own structure has checksums.
            with h5py.File(raw, "w", libver=("v108", "v108")) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def fixed_text(text: str) -> np.bytes_:
    """UTF-8 of fixed length, which parallel HDF5 can write and openPMD requires."""
    return np.bytes_(text.encode(errors="backslashreplace"))
