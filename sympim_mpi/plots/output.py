"""Putting pictures in a folder."""

import os
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.storage.files import replacing, writing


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
