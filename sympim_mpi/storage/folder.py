"""A run's output folder: who may write to it, and which of its files are ours."""

import errno
import fcntl
import json
import math
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from sympim_mpi.base.errors import InputError, RunError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.storage.drawings import drawings_in, remove_stale
from sympim_mpi.storage.files import PARTIAL_FILES, write_json, writing
from sympim_mpi.storage.history import HISTORY, JOURNALS

Summary = dict[str, Any]

SUMMARY = "summary.json"
SUMMARY_VERSION = 1
BEAM = "beam.h5"
CHECKPOINTS = "checkpoints"
LOCK = ".sympim.lock"

# The summary comes first: while it is there, the files that it describes are there too.
_RESULTS = (SUMMARY, HISTORY, BEAM)
# Ranks outlive a killed launcher for a moment, and a restart may come at once.
LOCK_PATIENCE_S = 2.0


def list_checkpoints(folder: Path) -> dict[int, Path]:
    """The checkpoints in a folder by their step, the newest first."""
    found = {
        int(match[1]): path
        for path in folder.glob("step-*.h5")
        if (match := re.fullmatch(r"step-([0-9]+)\.h5", path.name))
    }
    return dict(sorted(found.items(), reverse=True))


def finite_only(summary: Summary) -> Summary:
    """With None for each number that has overflowed or is undefined, and a warning that names those."""
    undefined: dict[str, None] = {}

    def cleaned(value: Any, path: str) -> Any:
        if isinstance(value, dict):
            return {name: cleaned(inner, f"{path}.{name}") for name, inner in value.items()}
        if isinstance(value, list):
            return [cleaned(inner, path) for inner in value]
        if isinstance(value, float) and not math.isfinite(value):
            undefined[path[1:]] = None
            return None
        return value

    result: Summary = cleaned(summary, "")
    if undefined:
        message = f"{', '.join(undefined)}: has no finite value, and is null. Check the deck for an extreme figure."
        warn(message)
        result["warnings"] = [*result.get("warnings", ()), message]
    return result


class OutputFolder:
    """One job's hold on a folder. Every method is collective, and the first rank does the work.

        with OutputFolder(path, ranks) as folder:    # refuses a busy or unwritable folder; creates nothing
            folder.refuse_results(mend)              # or apply the rules in `resuming`
            ...                                      # check the input
            folder.begin(overwrite=False)            # from here on, no other job can write there

    The lock is the system's, which ends with its process, so a killed run does not block its restart.
    The jobs of one scan hold the folder `shared`, which keeps out all others.
    """

    def __init__(self, path: Path, ranks: Ranks, *, shared: bool = False) -> None:
        self.path = Path(path)
        self._shared = shared
        self.ranks = ranks
        self._lock: BinaryIO | None = None
        self._found: list[Path] = []

    def __enter__(self) -> Self:
        self._on_root(self._inspect)
        return self

    def __exit__(self, *_: object) -> None:
        # The file stays: to remove it would let two jobs lock two different files.
        if self._lock:
            self._lock.close()

    def refuse_results(self, mend: str) -> None:
        if self.ranks.on_root(self.results):
            raise InputError(f"{self.path} already holds results. {mend}")

    def create(self, *, clear: bool = False) -> None:
        """Make the folder and lock it. `clear` removes earlier results, and no other files."""

        def work() -> None:
            self.path.mkdir(parents=True, exist_ok=True)
            if not self._lock:
                self._acquire()
                if self.results() != self._found and not self._shared:
                    raise InputError(f"{self.path}: another run has just written here. Choose another --output.")
            if self._shared:  # a partial file may be one that another job is writing
                return
            leftovers = [*self.path.glob(PARTIAL_FILES), *(self.path / CHECKPOINTS).glob(PARTIAL_FILES)]
            if clear:
                leftovers += [*self.results(), *self.path.glob(JOURNALS)]
            for path in leftovers:
                path.unlink(missing_ok=True)

        self._on_root(work)

    def begin(self, *, overwrite: bool) -> None:
        """Take the folder for new work. What is overwritten takes with it the pictures that `plot` made of it."""
        self.create(clear=True)
        if overwrite:
            self._on_root(lambda: remove_stale(drawings_in(self.path)))

    def rewind(self, steps: int) -> None:
        """Remove what a run that continues from this step makes untrue."""

        def work() -> None:
            later = [path for step, path in list_checkpoints(self.path / CHECKPOINTS).items() if step > steps]
            for path in (self.path / SUMMARY, self.path / BEAM, *later):
                path.unlink(missing_ok=True)

        self._on_root(work)

    def checkpoint_path(self, steps: int) -> Path:
        self._on_root(lambda: (self.path / CHECKPOINTS).mkdir(exist_ok=True))
        return self.path / CHECKPOINTS / f"step-{steps:012d}.h5"

    def prune_checkpoints(self, keep: int) -> None:
        def work() -> None:
            for path in list(list_checkpoints(self.path / CHECKPOINTS).values())[keep:]:
                path.unlink()

        self._on_root(work)

    def write_summary(self, summary: Summary) -> Summary:
        """Write summary.json, and return what it holds."""
        content = finite_only({"format_version": SUMMARY_VERSION, **summary})
        self._on_root(lambda: write_json(self.path / SUMMARY, content))
        return content

    def read_summary(self) -> Summary:
        """What summary.json holds; empty if there is no readable one."""

        def work() -> Summary:
            with suppress(OSError, ValueError, TypeError):
                return dict(json.loads((self.path / SUMMARY).read_bytes()))
            return {}

        return self.ranks.on_root(work)

    def _on_root(self, work: Callable[[], object]) -> None:
        with self.ranks.together(), writing(self.path):
            if self.ranks.rank == 0:
                work()

    def results(self) -> list[Path]:
        """The files of results that are there. Not collective."""
        files = [self.path / name for name in _RESULTS if (self.path / name).exists()]
        return [*files, *list_checkpoints(self.path / CHECKPOINTS).values()]

    def _inspect(self) -> None:
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, so {self.path} cannot be a folder. Choose another --output.")
        if not os.access(nearest, os.W_OK | os.X_OK, effective_ids=os.access in os.supports_effective_ids):
            raise RunError(f"{self.path}: cannot write: {nearest} is not writable. Choose another --output.")
        if (self.path / LOCK).exists():
            self._acquire()
        self._found = self.results()

    def _acquire(self) -> None:
        lock = (self.path / LOCK).open("a+b")
        deadline = time.monotonic() + LOCK_PATIENCE_S
        while not try_to_lock(lock, self.path, shared=self._shared):
            if time.monotonic() > deadline:
                lock.close()
                raise InputError(f"{self.path}: another run is writing here. Wait for it, or choose another --output.")
            time.sleep(0.05)
        self._lock = lock


def try_to_lock(lock: BinaryIO, folder: Path, *, shared: bool = False) -> bool:
    try:
        fcntl.flock(lock, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
            raise
        message = f"{folder}: this file system has no locks. Take care that no second run writes there."
        warn(message)
    return True
