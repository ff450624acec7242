"""ASTRA's particle files: x, y, z, px, py, pz, clock, charge, species index and status."""

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, X, Y, Z
from sympim_mpi.beam.species import Species
from sympim_mpi.formats.bunches.stored import TIME, StoredBunch, wrong_species
from sympim_mpi.formats.columns import Column
from sympim_mpi.formats.table import NumberTable

_UNITS = ("m", "m", "m", "ev/c", "ev/c", "ev/c", "ns", "nc")
_CLOCK = 6
_CHARGE = 7
_INDEX = 8
_STATUS = 9
# Indices 5 to 14 are other ions, which ASTRA's input deck defines.
_SPECIES = {1: "electron", 2: "positron", 3: "proton", 4: "hydrogen ion"}
# Standard particles, probes and secondaries. Passive ones (-6, -5, 0, 1) are no part of ASTRA's beam.
_AT_CATHODE = (-1, -3, -4)
_FIRST_IN_FLIGHT = 3


def is_astra(table: NumberTable, header: list[Column] | None) -> bool:
    """Whether the table has ASTRA's columns, and no header that says otherwise."""
    values = table.block()
    if values.shape[1] != 10:
        return False
    if header is not None and (
        [column.name for column in header[:6]] != ["x", "y", "z", "px", "py", "pz"]
        or not any(word in header[_INDEX].name for word in ("index", "species"))
        or any((column.unit or unit).lower() != unit for column, unit in zip(header, _UNITS, strict=False))
    ):
        return False
    flags = np.nan_to_num(values[:, _INDEX:], nan=1)
    return bool((flags == flags.round()).all() and 1 <= flags[:, 0].min() <= flags[:, 0].max() <= 14)


def read_astra(table: NumberTable, species: Species) -> StoredBunch:
    values = table.block()
    table.require_numbers(range(10))
    rows, at_cathode = _live_rows(table)
    _check_species(table, rows, species)

    bunch = StoredBunch.allocate(len(rows), lambda column: table.place(rows[column]))
    for row, column in ((X, 0), (Y, 1), (Z, 2), (UX, 3), (UY, 4), (UZ, 5), (TIME, _CLOCK), (WEIGHT, _CHARGE)):
        bunch.table[row] = values[rows, column]
    # z, pz and the clock are relative to the first row. Only differences of z and time matter.
    if rows[0] == 0:
        bunch.table[[Z, UZ, TIME], 0] = 0
    bunch.table[UZ] += values[0, 5]
    bunch.table[UX : UZ + 1] /= species.rest_energy
    # Particles in flight are all at one time, whatever their clocks say, unless they are all at one z.
    bunch.table[TIME] *= 1e-9 if at_cathode or np.ptp(bunch.table[Z]) == 0 else 0
    bunch.table[WEIGHT] = 1e-9 * np.abs(bunch.table[WEIGHT])
    bunch.weights_in_coulombs = True
    return bunch


def _live_rows(table: NumberTable) -> tuple[np.ndarray, bool]:
    """The rows of the beam, and whether it is still at the cathode."""
    values = table.block()
    status = values[:, _STATUS]
    waiting = np.isin(status, _AT_CATHODE)
    flying = status >= _FIRST_IN_FLIGHT
    kept = waiting | flying
    # A reference row without charge only marks the origin.
    kept[0] &= values[0, _CHARGE] != 0 or not values[:, _CHARGE].any()
    rows = np.flatnonzero(kept)
    if not rows.size:
        raise InputError(
            f"{table.path}: read as an ASTRA file, all its particles are lost or passive. "
            "If it is another kind of table, name its columns in beam.file_columns."
        )
    at_cathode = waiting[rows[0]]
    if (odd := rows[waiting[rows] != at_cathode]).size:
        raise table.error(
            odd[0],
            "some particles are at the cathode and others in flight. Use a file from before or after emission.",
        )
    return rows, bool(at_cathode)


def _check_species(table: NumberTable, rows: np.ndarray, species: Species) -> None:
    values = table.block()
    index = int(values[rows[0], _INDEX])
    if (odd := rows[values[rows, _INDEX] != index]).size:
        raise table.error(odd[0], f"the file mixes species: the index changes from {index} here. Keep one species.")
    name = _SPECIES.get(index, f"ASTRA index {index}")
    fits = species.is_called(name) if index in _SPECIES else species.name not in _SPECIES.values()
    if not fits:
        raise wrong_species(table.path, name, species)
