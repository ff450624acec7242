"""The whole state of a run as plain arrays: what a tracker hands to a checkpoint, and gets back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass
class Snapshot:
    """One rank's view of the state.

    Read back on as many ranks as wrote it, each rank has its own particles again, in the same order.
    On another number, the particles are split about evenly, and the tracker deals them out anew.
    """

    # Small numeric arrays that are equal on all ranks. A key may hold "/".
    shared: dict[str, NDArray[Any]]
    # This rank's particles of each bunch, as tables of shape (8, n) whose rows are contiguous.
    bunches: list[NDArray[np.float64]]
    # The unit and the meaning of some of the shared arrays, for whoever opens the file.
    notes: dict[str, tuple[str, str]] = field(default_factory=dict)
    # The format in which it was read. One that a tracker makes is in the present format.
    version: int | None = None
