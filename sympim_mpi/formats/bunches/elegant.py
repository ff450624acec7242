"""elegant's bunches: SDDS pages with the columns x, xp, y, yp, t and p = βγ, all at one z."""

from pathlib import Path

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.units import unit_factor
from sympim_mpi.beam.distributions import aim
from sympim_mpi.beam.particles import WEIGHT, X, Y
from sympim_mpi.formats.bunches.stored import TIME, StoredBunch
from sympim_mpi.formats.columns import column_key
from sympim_mpi.formats.sdds import read_page
from sympim_mpi.formats.text import shorten

_UNITS = {"x": "m", "xp": "rad", "y": "m", "yp": "rad", "t": "s", "p": "mc"}


def read_elegant(path: Path, number: int | None) -> StoredBunch:
    table, _, parameters = read_page(path, number)
    index = {label.name.lower(): column for column, label in enumerate(table.labels)}
    if missing := [name for name in _UNITS if name not in index]:
        raise InputError(
            f"{path}: has no column {', '.join(missing)}. Use a file of particles with {', '.join(_UNITS)}, "
            "such as elegant's output or a watch point's coordinates."
        )
    table.require_numbers(index[name] for name in _UNITS)
    values = table.values.reshape(-1, len(table.labels))

    def column(name: str) -> np.ndarray:
        return values[:, index[name]] * _factor(path, name, table.labels[index[name]].unit, _UNITS[name])

    bunch = StoredBunch.allocate(len(table), table.place)
    bunch.table[X] = column("x")
    bunch.table[Y] = column("y")
    bunch.table[TIME] = column("t")
    aim(bunch.table, column("p"), column("xp"), column("yp"))
    bunch.table[WEIGHT] = 1
    if "charge" in parameters:
        charge, unit = parameters["charge"]
        bunch.charge = abs(charge) * _factor(path, "Charge", unit, "C")
    return bunch


def _factor(path: Path, name: str, unit: str | None, target: str) -> float:
    if not unit or (name == "p" and column_key(unit) in ("mbenc", "mc", "mec")):
        return 1
    if name == "p" or (found := unit_factor(unit, target)) is None:
        raise InputError(f"{path}: {name} is in {shorten(unit)}. Convert it to {target}, as elegant has it.")
    return found
