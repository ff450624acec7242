"""Curves that are exported like E_z but are something else: its magnitude, its phase, or another component."""

import re
from enum import Enum

import numpy as np

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.units import unit_factor
from sympim_mpi.formats.columns import Column
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten


class Meaning(Enum):
    MAGNETIC = (
        "a magnetic field, not E_z. Export E_z itself. A static magnet's map is no RF mode, and a mode's H export "
        "belongs in magnetic_file, with its E export in file."
    )
    MAGNITUDE = (
        "a magnitude, which has lost the field's sign. Export E_z itself or, if it never changes sign, set "
        'file_columns = ["z mm", "Ez"] with the unit that z has.'
    )
    PHASE = "a phase, not E_z. Export the field's real and imaginary parts."
    TRANSVERSE = "a transverse field, not E_z. Export E_z, or all components on a grid round the axis."


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])", re.IGNORECASE)


# How CST, HFSS, COMSOL and people label them, as in "h1_Z (Z)", "e1 (Z) [Magnitude]", "Mag_E" or "emw.normE".
_LABELS = {
    Meaning.MAGNETIC: _words(r"magnetic|(?:complex)?(?:abs|mag|norm)?[hb](?:[xyzrt]|phi|theta|field)?"),
    Meaning.MAGNITUDE: re.compile(
        _words(r"(?:complex)?(?:abs|mag)(?:ez?)?|ez?(?:abs|mag)|norme|magnitude|absolute|modulus|dB").pattern
        + r"|\|[^|]{1,40}\|",
        re.IGNORECASE,
    ),
    Meaning.PHASE: _words(r"phase|arg|deg|degrees?"),
    Meaning.TRANSVERSE: _words(r"e\d*[_ ]?(?:[xyr]|phi)|[xy][- ]component"),
}
# A title is prose, so only the plainest signs count in it.
_TITLES = {
    Meaning.MAGNETIC: _words(r"magnetic field|[hb][- ]field|[hb]_?(?:z|phi)|k?A/m|mag_h"),
    Meaning.MAGNITUDE: re.compile(r"\|\s?E\w{0,3}\s?\||" + _words(r"abs|magnitude|(?:complex)?mag_e").pattern, re.I),
}
_ELECTRIC = _words(r"electric|e[- ]field|e_?z|[kM]?V/m")


def meaning_of(column: Column) -> Meaning | None:
    """What a column's label shows it to be, if not E_z."""
    if column.unit and (unit_factor(column.unit, "A/m") or unit_factor(column.unit, "T")):
        return Meaning.MAGNETIC
    # The name of a mode or a cavity may well be B or H, so these count only where nothing speaks of E.
    electric = _ELECTRIC.search(column.label)
    found = (meaning for meaning, sign in _LABELS.items() if sign.search(column.label))
    return next((meaning for meaning in found if not (electric and meaning is Meaning.MAGNETIC)), None)


def refusal(table: NumberTable, start: int, label: str, meaning: Meaning) -> InputError:
    return table.error(start, f"the header says {shorten(label)}, so this is {meaning.value}")


def review_header(table: NumberTable, start: int, overruled: bool) -> None:
    """Look for such signs above two columns that the header does not name, or that the deck names instead."""
    lines = [line.text[:400] for line in table.header(start)[-20:]]
    if not any(_ELECTRIC.search(line) for line in lines):
        for line in filter(_TITLES[Meaning.MAGNETIC].search, lines):
            if not overruled:
                raise refusal(table, start, line, Meaning.MAGNETIC)
            message = f"{table.path}: the header says {shorten(line)}, a magnetic field, but file_columns overrules it."
            warn(message)
    if not overruled and not (table.block(start)[:, 1] < 0).any():
        for line in filter(_TITLES[Meaning.MAGNITUDE].search, lines):
            raise refusal(table, start, line, Meaning.MAGNITUDE)


def lost_sign(z: np.ndarray, e_z: np.ndarray) -> float | None:
    """A z at which a curve of one sign bounces off zero between two lobes, as a magnitude does."""
    size = np.abs(e_z) / np.abs(e_z).max()
    if len(z) < 7 or e_z.min() < 0 < e_z.max():
        return None
    lobes = np.minimum(np.maximum.accumulate(size), np.maximum.accumulate(size[::-1])[::-1])
    dips = (size <= np.roll(size, 1)) & (size < np.roll(size, -1)) & (size < 0.5 * lobes) & (lobes > 0.05)
    for index in np.flatnonzero(dips[2:-2]) + 2:
        near = slice(index - 2, index + 3)
        # The curve is far smoother with its sign turned over, just before the dip or just after it.
        signs = np.array([[1, 1, 1, 1, 1], [1, 1, -1, -1, -1], [1, 1, 1, -1, -1]])
        kinks = np.abs(np.diff(np.diff(signs * size[near]) / np.diff(z[near]))).max(axis=1)
        if kinks[1:].min() < 0.3 * kinks[0] and size[near].max() > 1e-3:
            return float(z[index])
    return None
