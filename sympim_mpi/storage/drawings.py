"""The files that `plot` puts beside results: writing them, and telling them from a user's files of the same name."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.storage.files import replacing, writing

SIGNATURE = "sympim-mpi plot"  # stands near the start of every picture and report
REPORT = "report.html"
_PICTURES = (
    "energy", "modes", "spectrum", "phase-space", "bunches", "passes", "probes", "timing", "threshold", "comparison",
    "wake", "coupled-bunch", "fill", "turns", "sizes", "profiles",
    "scan", "at-fault", "growth", "voltage", "cavities", "rf",
)  # fmt: skip


def drawings_in(folder: Path) -> list[Path]:
    """Every file that `plot` might have written there."""
    return [*(folder / f"{name}.png" for name in _PICTURES), folder / REPORT]


def remove_stale(candidates: Iterable[Path], fresh: Iterable[Path] = ()) -> None:
    """Remove drawings of earlier results. A file that this program did not draw stays."""
    for path in set(candidates) - set(fresh):
        with suppress(OSError), path.open("rb") as file:
            if SIGNATURE.encode() in file.read(256):
                path.unlink()


def check_destination(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{folder}: cannot be written to as a folder. Choose another with --output.")


def write(path: Path, content: bytes) -> Path:
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_bytes(content)
    return path
