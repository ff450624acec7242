"""One HDF5 file of long columns, in which every rank writes and reads its own stretch.

The first rank lays the file out, with contiguous datasets. All ranks then fill them: through h5py's
mpio driver where h5py is parallel, and otherwise through MPI-IO, at the datasets' byte offsets.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from sympim_mpi.base.errors import RunError
from sympim_mpi.base.parallel import ParallelFile, Ranks
from sympim_mpi.storage.files import create_hdf5, discard, partial_name, publish, writing

Writer = Literal["mpio", "mpi-io"]
Pieces = Iterable[NDArray[Any]]

# Values in one transfer: few enough for MPI's 32-bit counts, and for a copy to cost no memory to speak of.
BLOCK = 1 << 19


def default_writer() -> Writer:
    return "mpio" if h5py.get_config().mpi else "mpi-io"


class _ThroughMpiIo:
    def __init__(self, name: str, ranks: Ranks, offsets: Mapping[str, int]) -> None:
        self._file = ParallelFile(name, ranks)
        self._offsets = offsets

    def write(self, column: str, start: int, block: NDArray[Any]) -> None:
        self._file.write_at(self._offsets[column] + start * block.itemsize, block)

    def close(self) -> None:
        self._file.close()


class _ThroughH5py:
    def __init__(self, name: str, ranks: Ranks, offsets: Mapping[str, int]) -> None:
        self._file = h5py.File(name, "r+", driver="mpio", comm=ranks.comm, libver=("v108", "v108"))
        self._datasets = {column: self._file[column] for column in offsets}

    def write(self, column: str, start: int, block: NDArray[Any]) -> None:
        # Independent, because a collective write hangs when a rank has nothing to write.
        self._datasets[column][start : start + block.size] = block

    def close(self) -> None:
        try:
            try:
                self._file.flush()
            finally:
                self._file.close()
        except RuntimeError as error:
            raise OSError(str(error)) from error


def write_columns(
    path: Path,
    ranks: Ranks,
    count: int,
    dtypes: Mapping[str, DTypeLike],
    pieces: Callable[[str], Pieces],
    describe: Callable[[h5py.File], None],
    writer: Writer | None = None,
) -> None:
    """Write a file under another name, flush it and rename it. Collective.

    Each dataset in `dtypes` gets `count` values from this rank, after those of the lower ranks. They
    come from `pieces(name)`, which all ranks call in step. On the first rank, `describe` adds all else.
    """
    counts = ranks.gather(count)
    partial = ranks.on_root(lambda: partial_name(path))

    def lay_out() -> dict[str, int]:
        with writing(path), create_hdf5(partial) as file:
            offsets = {name: _allocate(file, name, sum(counts), dtype) for name, dtype in dtypes.items()}
            describe(file)
        return offsets

    try:
        offsets = ranks.on_root(lay_out)
        with _opened(partial, path, ranks, offsets, writer or default_writer()) as target:
            for name, dtype in dtypes.items():
                _write_column(target, name, sum(counts[: ranks.rank]), pieces(name), dtype, path, ranks)
        with ranks.together(), writing(path):
            if ranks.rank == 0:
                publish(partial, path)
    finally:
        if ranks.rank == 0:
            discard(partial)


def _allocate(file: h5py.File, name: str, length: int, dtype: DTypeLike) -> int:
    """Reserve a dataset's space without writing to it, and return its byte offset."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, (length,), dtype, dcpl=properties).id.get_offset() or 0


@contextmanager
def _opened(
    partial: Path, path: Path, ranks: Ranks, offsets: Mapping[str, int], writer: Writer
) -> Iterator[_ThroughH5py | _ThroughMpiIo]:
    failure = None
    with ExitStack() as cleanup:
        with ranks.together(), writing(path):
            name = _name_for_mpi(partial, cleanup)
        with ranks.together(), writing(path):
            target = (_ThroughH5py if writer == "mpio" else _ThroughMpiIo)(name, ranks, offsets)
        try:
            yield target
        # Only this failure reaches all ranks. After any other, the collective close would hang.
        except RunError as error:
            failure = error
        with ranks.together(), writing(path):
            target.close()
    if failure:
        raise failure


def _name_for_mpi(path: Path, cleanup: ExitStack) -> str:
    """The path, or a way to it through a link.

    MPICH takes what precedes a colon for the kind of file system, and Open MPI crashes on a long name.
    """
    if ":" not in str(path.absolute()) and len(bytes(path.absolute())) < 200:
        return str(path)
    link = Path(cleanup.enter_context(TemporaryDirectory()), "folder")
    link.symlink_to(path.parent.absolute())
    return str(link / path.name)


def _write_column(
    target: _ThroughH5py | _ThroughMpiIo,
    name: str,
    start: int,
    pieces: Pieces,
    dtype: DTypeLike,
    path: Path,
    ranks: Ranks,
) -> None:
    with ranks.together(), writing(path):
        for batch in _batches(pieces):
            block = np.ascontiguousarray(batch[0] if len(batch) == 1 else np.concatenate(batch), dtype)
            target.write(name, start, block)
            start += block.size


def read_column(dataset: h5py.Dataset, start: int, pieces: Pieces) -> None:
    """Fill contiguous arrays, one after the other, with a dataset's values from `start` on."""
    for batch in _batches(pieces):
        sizes = [piece.size for piece in batch]
        block = batch[0] if len(batch) == 1 else np.empty(sum(sizes), batch[0].dtype)
        dataset.read_direct(block, np.s_[start : start + block.size])
        start += block.size
        if len(batch) > 1:
            for piece, end in zip(batch, accumulate(sizes), strict=True):
                piece[:] = block[end - piece.size : end]


def _batches(pieces: Pieces) -> Iterator[list[NDArray[Any]]]:
    """Views of the pieces in groups of at most BLOCK values, so that many small ones cost one transfer."""
    batch: list[NDArray[Any]] = []
    size = 0
    for piece in pieces:
        for start in range(0, piece.size, BLOCK):
            view = piece[start : start + BLOCK]
            if size + view.size > BLOCK:
                yield batch
                batch = []
                size = 0
            batch.append(view)
            size += view.size
    if batch:
        yield batch
