"""How fast a checkpoint is written and read, beside plain files of the same bytes.

    mpirun -n 2 python benchmarks/checkpoint_rate.py [--particles 1e7] [--folder DIR]

Every write ends with a flush to disk, and every read starts with the file dropped from the page cache.
The mpio writer is measured where h5py is parallel.
"""

import argparse
import os
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from harness import seconds

import h5py
import numpy as np

from sympim_mpi.base.parallel import Ranks, mpi_library
from sympim_mpi.storage.checkpoint import SavedRun, read_checkpoint, write_checkpoint
from sympim_mpi.storage.snapshot import Snapshot


def write_plainly(path: Path, offset: int, table: np.ndarray) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.seek(offset)
        file.write(table.data)
        file.flush()
        os.fsync(file.fileno())


def drop_from_cache(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def slowest(work: Callable[[], object], ranks: Ranks) -> float:
    """The seconds that the slowest rank takes."""
    ranks.comm.Barrier()
    return float(ranks.max([seconds(work)])[0])


def measure(folder: Path, table: np.ndarray, repeats: int, ranks: Ranks) -> dict[str, list[float]]:
    """The median times to write and to read. The writers take turns, since a disk's speed drifts."""
    shared, ways = folder / "shared", {}
    for name, path, offset in (
        ("plain, one file", shared, ranks.rank * table.nbytes),
        ("plain, a file a rank", folder / f"rank-{ranks.rank}", 0),
    ):
        read = partial(np.fromfile, path, count=table.size, offset=offset)
        ways[name] = (path, partial(write_plainly, path, offset, table), read)
    checkpoint = SavedRun(0, "{}", {}, Snapshot({}, [table]))
    for writer in ("mpi-io", "mpio") if h5py.get_config().mpi else ("mpi-io",):
        write = partial(write_checkpoint, shared, checkpoint, ranks, writer)
        ways[writer] = (shared, write, partial(read_checkpoint, shared, ranks))
    times = {name: ([], []) for name in ways}
    for _ in range(repeats):
        for name, (path, write, read) in ways.items():
            times[name][0].append(slowest(write, ranks))
            drop_from_cache(path)
            times[name][1].append(slowest(read, ranks))
            path.unlink(missing_ok=True)
    return {name: [statistics.median(values) for values in pair] for name, pair in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--particles", type=float, default=1e7)
    parser.add_argument("--folder", type=Path, default=Path(), help="on the file system to be measured")
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    ranks = Ranks.world()
    table = np.random.default_rng(ranks.rank).random((8, int(arguments.particles) // ranks.size))
    megabytes = table.nbytes * ranks.size / 1e6

    folder = Path(ranks.on_root(lambda: tempfile.mkdtemp(dir=arguments.folder)))
    times = measure(folder, table, arguments.repeats, ranks)
    ranks.comm.Barrier()
    if ranks.rank == 0:
        folder.rmdir()
        print(f"{megabytes:.0f} MB, {ranks.size} ranks, {mpi_library()}, median of {arguments.repeats}")
        print(f"{'':20}{'write MB/s':>12}{'of plain':>10}{'read MB/s':>12}{'of plain':>10}")
        for name, pair in times.items():
            rates = zip(pair, times["plain, one file"], strict=True)
            print(f"{name:20}" + "".join(f"{megabytes / own:12.0f}{plain / own:10.2f}" for own, plain in rates))


if __name__ == "__main__":
    main()
