"""GPT's bunches, in SI. q and m are those of one real particle, and a row stands for nmacro of them."""

import numpy as np
from scipy.constants import c, e

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import UX, UZ, WEIGHT, X, Y, Z
from sympim_mpi.beam.species import Species
from sympim_mpi.formats.bunches.stored import TIME, StoredBunch
from sympim_mpi.formats.columns import column_factor, header_columns
from sympim_mpi.formats.table import NumberTable

_NAMES = {"x", "y", "z", "t", "gbx", "gby", "gbz", "bx", "by", "bz", "g", "q", "m", "nmacro"}
# Ions are often given as a whole number of atomic mass units.
_SAME_SPECIES = 0.01


def is_gpt(table: NumberTable) -> bool:
    """Whether a text table has the header that GPT's asci2gdf reads."""
    return any(column.name == "nmacro" for column in header_columns(table, table.block().shape[1], _NAMES) or ())


def read_gpt(table: NumberTable, species: Species) -> StoredBunch:
    values = table.block()
    columns = header_columns(table, values.shape[1], _NAMES) or []
    index = {column.name: number for number, column in enumerate(columns)}

    def get(name: str, unit: str = "") -> np.ndarray:
        if name not in index:
            raise InputError(
                f"{table.path}: has no column {name}. A bunch of GPT needs x, y, z, and GBx, GBy, GBz or Bx, By, Bz."
            )
        table.require_numbers([index[name]])
        column = columns[index[name]]
        return values[:, index[name]] * (column_factor(table, column, unit, "the file") if unit and column.unit else 1)

    bunch = StoredBunch.allocate(len(table), table.place)
    bunch.table[X] = get("x", "m")
    bunch.table[Y] = get("y", "m")
    bunch.table[Z] = get("z", "m")
    if "t" in index:
        bunch.table[TIME] = get("t", "s")
    if "gbz" in index:
        bunch.table[UX : UZ + 1] = get("gbx"), get("gby"), get("gbz")
    else:
        beta = np.array([get("bx"), get("by"), get("bz")])
        # Near the speed of light, γ cannot be recovered from β.
        bunch.table[UX : UZ + 1] = beta * (get("g") if "g" in index else 1 / np.sqrt(1 - (beta**2).sum(axis=0)))

    charge = get("q", "C") if "q" in index else np.full(len(table), species.charge)
    mass = get("m") if "m" in index else np.full(len(table), species.mass)
    _check_species(table, charge, mass, species)
    bunch.weights_in_coulombs = "nmacro" in index
    bunch.table[WEIGHT] = np.abs(charge) * get("nmacro") if "nmacro" in index else 1
    return bunch


def _check_species(table: NumberTable, charge: np.ndarray, mass: np.ndarray, species: Species) -> None:
    same = np.maximum(np.abs(charge / species.charge - 1), np.abs(mass / species.mass - 1)) < _SAME_SPECIES
    if not same.all():
        row = int(same.argmin())
        raise table.error(
            row,
            f"this particle has the charge {charge[row] / e:.4g} e and the mass {mass[row] * c**2 / e / 1e6:.6g} MeV, "
            f"but the deck's species is {species.name!r}. Set beam.species, or keep one species in the file.",
        )
