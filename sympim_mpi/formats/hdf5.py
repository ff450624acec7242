"""Opening an HDF5 file to read it."""

from pathlib import Path
from typing import Any


def open_hdf5(path: Path) -> Any:
    """The h5py.File, also when this program already has the file open, as a notebook may."""
    import h5py

    # Without a lock first, since nothing is written and many cluster file systems refuse locks. But HDF5 opens a
    # file a second time only with the choice of locking that it was first opened with.
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "flag values don't match" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")
