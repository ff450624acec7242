"""The user's cache folder, which keeps what is slow to make: machine code, solved walls and their steps."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.progress import announce

T = TypeVar("T")
Arrays = Mapping[str, NDArray[Any]]

PACKAGE = Path(__file__).parents[1]
# In one folder of results; beyond either, the oldest are dropped.
MOST_BYTES = 2e9
MOST_FILES = 500


def cache_folder(name: str) -> Path | None:
    """A writable folder of that name outside the install; None if there can be none."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    scratch = Path(tempfile.gettempdir(), f"sympim-mpi-{os.getuid()}")
    for root in (Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "sympim-mpi"), scratch):
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code gets run, so a folder that another user made in a shared place will not do.
            if root != scratch or root.lstat().st_uid == os.getuid():
                (root / name).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=root / name).close()
                return root / name
    return None


def digest(inputs: Iterable[str | bytes], *sources: str) -> str:
    """A name that changes with those inputs, and with the code in those folders of the package."""
    code = (path.read_bytes() for folder in sources for path in sorted((PACKAGE / folder).rglob("*.py")))
    summed = hashlib.sha256()
    for part in (*inputs, *code):
        summed.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return summed.hexdigest()[:24]


def kept(kind: str, name: str, make: Callable[[], Arrays], read: Callable[[Arrays], T]) -> T:
    """What `read` finds in the arrays of that name, which are made and kept if they are not in the cache."""
    folder = cache_folder(kind)
    if folder:
        # An archive has checksums, so a damaged one is noticed, and made again.
        with suppress(OSError, EOFError, ValueError, KeyError, BadZipFile), open(folder / f"{name}.npz", "rb") as file:
            return read(np.load(file))
    arrays = make()
    try:
        if folder is None:
            raise OSError("no cache folder can be written to")
        _write(folder / f"{name}.npz", dict(arrays))
    except OSError as error:
        announce(f"The {kind} cannot be kept for later runs ({error.strerror or error}).")
    return read(arrays)


def _write(path: Path, arrays: dict[str, Any]) -> None:
    """Whole or not at all, also when several runs write the same file at once."""
    descriptor, partial = tempfile.mkstemp(".partial", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            np.savez(file, **arrays)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
    _drop_oldest(path.parent, spared=path)


def _drop_oldest(folder: Path, spared: Path) -> None:
    with suppress(FileNotFoundError):  # another run is clearing up too
        total_bytes = 0
        for newer_files, file in enumerate(sorted(folder.iterdir(), key=lambda file: -file.stat().st_mtime)):
            total_bytes += file.stat().st_size
            if (total_bytes > MOST_BYTES or newer_files >= MOST_FILES) and file != spared:
                file.unlink()
