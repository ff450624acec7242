"""What every reader of field maps returns, and the refusals that they share."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.table import NumberTable


class FieldFile(NamedTuple):
    grid: Grid
    frequency: float | None  # Hz, if the file states it
    half: bool | None = None  # for a listing of Superfish, whether its text speaks of half a cell


def within_range(table: NumberTable) -> NumberTable:
    if (huge := np.flatnonzero(np.abs(table.values) > 1e100)).size:
        row = int(np.searchsorted(np.cumsum(table.widths), huge[0], side="right"))
        raise table.error(row, f"{table.values[huge[0]]:g} is too large for a field map. Mend its exponent.")
    return table


def static_map(where: Path | str, evidence: str) -> InputError:
    return InputError(
        f"{where}: this is a static field map ({evidence}), not an RF mode. Give the map of a standing wave."
    )


def travelling_wave(where: Path | str, evidence: str) -> InputError:
    return InputError(
        f"{where}: this is a travelling-wave map ({evidence}), and a cavity's mode is a standing wave. "
        "Give an eigenmode's map."
    )
