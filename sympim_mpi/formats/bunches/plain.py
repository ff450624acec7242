"""A bunch as plain columns, named by a header or by the deck."""

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, e

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.distributions import aim
from sympim_mpi.beam.particles import UX, UY, UZ, WEIGHT, X, Y, Z
from sympim_mpi.beam.species import Species
from sympim_mpi.formats.bunches.stored import TIME, StoredBunch
from sympim_mpi.formats.columns import Column, column_factor, column_index, column_key, table_columns
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten

COLUMNS_KEY = "beam.file_columns"
_SPELLINGS = {
    "x": "x",
    "y": "y",
    "z": "z",
    "t": "t time clock",
    "px": "px",
    "py": "py",
    "pz": "pz",
    "ux": "ux gbx bgx gammabetax betagammax",
    "uy": "uy gby bgy gammabetay betagammay",
    "uz": "uz gbz bgz gammabetaz betagammaz",
    "xp": "xp xprime slopex",
    "yp": "yp yprime slopey",
    "p": "p momentum",
    "gamma": "gamma",
    "kinetic_energy": "kineticenergy ekin ek",
    "total_energy": "totalenergy etot",
    "energy": "energy e",
    "weight": "weight w",
    "charge": "charge q macrocharge",
    "status": "status",
    "skip": "skip id particleid",
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def below_count(table: NumberTable) -> NumberTable:
    """The table without the number of particles, if that stands above it as in the files of OPAL and IMPACT."""
    first = table.row(0)
    # IMPACT-Z writes zeros after the count.
    if len(table) < 2 or not len(first) <= 3 < table.widths[1] or first[1:].any() or first[0] % 1 != 0:
        return table
    if first[0] != len(table) - 1:
        mend = "It is cut short: copy it again." if first[0] >= len(table) else "Mend the count."
        raise table.error(0, f"this line announces {first[0]:.15g} particles, but {len(table) - 1} follow. {mend}")
    return table.without_first_row()


def plain_columns(table: NumberTable, stated: tuple[str, ...] | None) -> list[Column] | None:
    return table_columns(table, table.block().shape[1], _NAMES, stated, COLUMNS_KEY)


def read_plain(table: NumberTable, columns: list[Column] | None, species: Species) -> StoredBunch:
    if columns is None:
        raise _unnamed(table)
    named = _NamedColumns(table, columns, species)
    bunch = StoredBunch.allocate(len(named.rows), lambda column: table.place(named.rows[column]))
    bunch.table[X] = named.get("x", "m")
    bunch.table[Y] = named.get("y", "m")
    named.one_of("z", "t")
    for row, name, unit in ((Z, "z", "m"), (TIME, "t", "s")):
        if name in named.index:
            bunch.table[row] = named.get(name, unit)

    if (transverse := named.one_of("px", "ux", "xp")) != "xp":
        for row, axis in ((UX, "x"), (UY, "y"), (UZ, "z")):
            bunch.table[row] = named.momentum(transverse[0] + axis)
    else:
        slope_x = named.slope("xp")
        slope_y = named.slope("yp")
        name = named.one_of("p", "pz", "uz", "gamma", "kinetic_energy", "total_energy")
        stretch = np.sqrt(1 + slope_x**2 + slope_y**2) if name in ("pz", "uz") else 1
        aim(bunch.table, named.momentum(name) * stretch, slope_x, slope_y)

    weight = "charge" if "charge" in named.index else "weight"
    if weight in named.index:
        bunch.weights_in_coulombs = weight == "charge" or named.unit(weight) is not None
        bunch.table[WEIGHT] = named.get(weight, "C" if bunch.weights_in_coulombs else None)
    else:
        bunch.table[WEIGHT] = 1
    return bunch


def _unnamed(table: NumberTable) -> InputError:
    width = table.widths[0]
    if width in (6, 9):
        extra = ', "skip", "charge C", "skip"' if width == 9 else ""
        mend = (
            f"List them in {COLUMNS_KEY}. IMPACT-T and OPAL write "
            f'["x m", "ux", "y m", "uy", "z m", "uz"{extra}], where ux is βγ along x; but OPAL has "t s" in place of z '
            'for a bunch that is emitted, and may have "px eV/c" in place of ux.'
        )
    else:
        mend = (
            f"Add one, or list them in {COLUMNS_KEY}, like "
            '["x mm", "y mm", "z mm", "px MeV/c", "py MeV/c", "pz MeV/c"].'
        )
    return table.error(0, f"no header names these {width} columns. {mend}")


class _NamedColumns:
    """The live rows of a table, by the columns' standard names."""

    def __init__(self, table: NumberTable, columns: list[Column], species: Species) -> None:
        self.table = table
        self.columns = columns
        self.species = species
        self.values = table.block()
        self.index = column_index(table, columns, _NAMES, COLUMNS_KEY)
        self.rows = np.arange(len(table))
        if "status" in self.index:
            self.rows = np.flatnonzero(self.get("status", None) == 1)

    def one_of(self, *names: str) -> str:
        for name in names:
            if name in self.index:
                return name
        if "energy" in self.index and "kinetic_energy" in names:
            raise InputError(
                f"{self.table.path}: the column {shorten(self.columns[self.index['energy']].label)} could be "
                f"either energy. Call it kinetic_energy or total_energy, in the header or in {COLUMNS_KEY}."
            )
        raise InputError(
            f"{self.table.path}: no column holds {' or '.join(names)}. Name it in the header or in {COLUMNS_KEY}."
        )

    def unit(self, name: str) -> str | None:
        return self.columns[self.index[self.one_of(name)]].unit

    def get(self, name: str, target: str | None) -> NDArray[np.float64]:
        number = self.index[self.one_of(name)]
        self.table.require_numbers([number], self.rows)
        column = self.columns[number]._replace(name=name)
        if target is None and column.unit is not None:
            raise InputError(
                f"{self.table.path}: the column {shorten(column.label)} cannot have a unit. "
                f"Correct it in the header or in {COLUMNS_KEY}."
            )
        factor = 1 if target is None else column_factor(self.table, column, target, COLUMNS_KEY)
        return factor * self.values[self.rows, number]

    def slope(self, name: str) -> NDArray[np.float64]:
        # Beside x in m a bare slope is in rad. Beside x in mm it could as well be in mrad.
        return self.get(name, None if self.unit(name) is None and self.unit(name[0]) == "m" else "rad")

    def momentum(self, name: str) -> NDArray[np.float64]:
        """A momentum, or the momentum that goes with an energy, in units of mc."""
        unit = self.unit(name)
        rest_energy = self.species.rest_energy
        if name in ("gamma", "kinetic_energy", "total_energy"):
            energy = self.get(name, None) if name == "gamma" else self.get(name, "eV") / rest_energy
            kinetic = energy if name == "kinetic_energy" else energy - 1
            if (below := np.flatnonzero(kinetic < 0)).size:
                raise self.table.error(
                    self.rows[below[0]],
                    f"{name} is below that of a {self.species.name} at rest. Check its unit.",
                )
            return np.sqrt(kinetic * (kinetic + 2))
        bare = {"mc": 1, "m0c": 1, "betagamma": 1, "kgms": c / (e * rest_energy)}.get(column_key(unit or ""))
        if bare is not None:
            self.table.require_numbers([self.index[name]], self.rows)
            return bare * self.values[self.rows, self.index[name]]
        return self.get(name, None) if name[0] == "u" else self.get(name, "eV/c") / rest_energy
