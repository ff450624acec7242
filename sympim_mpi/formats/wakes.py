"""Tables of a point charge's wake, against the distance or the delay."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.units import unit_factor
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.short_range import Curve, ShortRangeWake, WakeTerm
from sympim_mpi.formats.columns import Column, column_factor, column_index, table_columns
from sympim_mpi.formats.recognise import expect
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.table_files import TABLE_FORMATS, first_table
from sympim_mpi.formats.text import shorten

_KEY = 'the key "columns"'
_SPELLINGS = {
    "the distance or the delay": "s z distance t tau time delay",
    "Wz": "wz wl wlong wpar wparallel longitudinal wakez",
    "Wx": "wx wt wtrans wperp wd wdipole transverse dipole wakex",
    "Wy": "wy wakey",
    "a wake": "w wake",  # its unit tells which
    "density": "density lambda bunch",
    "skip": "skip wzthick wxthick wythick",
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_PLACE = next(iter(_SPELLINGS))
_UNITS = {"Wz": "V/C", "Wx": "V/C/m", "Wy": "V/C/m"}
_SLIGHT = 1e-3  # of a wake's peak
_BELOW_PEAK = 0.9  # a point charge's longitudinal wake is nowhere larger than at its start
_OF_A_BUNCH = "Give a point charge's wake, or the potential of a bunch that is under a tenth as long as the beam's."


def _table_in(path: Path) -> NumberTable:
    return first_table(path, expect(path, "a table of wakes", *TABLE_FORMATS))


def read_wake(path: Path, stated: Sequence[str] | None = None) -> ShortRangeWake:
    """A table whose header, or else the deck, names its columns."""
    table = _table_in(path)
    block = table.block()
    columns = table_columns(table, block.shape[1], _NAMES, stated, _KEY)
    if columns is None:
        raise InputError(
            f'{path}: no header names its columns. Add one, or list them in {_KEY}, like ["s mm", "Wz V/pC", '
            '"Wx V/pC/m"].'
        )
    if any(_NAMES.get(column.name) == "density" for column in columns):
        raise InputError(
            f"{path}: has a bunch's density, so it holds that bunch's potential, and its shape would count twice. "
            f'{_OF_A_BUNCH} `wake` writes one to wake.sdds. If this one is right, "skip" that column in {_KEY}.'
        )
    index = column_index(table, [_told_by_unit(table, column) for column in columns], _NAMES, _KEY)
    if _PLACE not in index or not index.keys() & _UNITS.keys():
        missing = "Wz, Wx or Wy" if _PLACE in index else "the distance s or the delay t"
        raise InputError(f"{path}: has no column of {missing}. Name it in the header, or list the columns in {_KEY}.")
    table.require_numbers(index.values())
    place = columns[index[_PLACE]]
    is_time = unit_factor(place.unit, "s") if place.unit else place.name not in ("s", "z", "distance")
    delays = block[:, index[_PLACE]] * (
        column_factor(table, place, "s", _KEY) if is_time else column_factor(table, place, "m", _KEY) / c
    )
    if delays.max() <= 0:  # against z, which is negative behind the charge
        delays = -delays
    terms: list[WakeTerm] = []
    for name, channels in {"Wz": ["z"], "Wx": ["xx"] if "Wy" in index else ["xx", "yy"], "Wy": ["yy"]}.items():
        if name not in index or not block[:, index[name]].any():
            continue
        column = columns[index[name]]
        per_metre = unit_factor(column.unit or "", _UNITS[name] + "/m")
        values = block[:, index[name]] * (per_metre or column_factor(table, column, _UNITS[name], _KEY))
        curve = _checked_sign(path, name, _curve_of(table, name, delays, values, is_longitudinal=name == "Wz"))
        terms += [WakeTerm(channel, curve, is_per_metre=bool(per_metre)) for channel in channels]
    if not terms:
        raise InputError(f"{path}: its wakes are 0 in all rows. Check that it is the right file.")
    return ShortRangeWake(tuple(terms))


def _told_by_unit(table: NumberTable, column: Column) -> Column:
    if _NAMES.get(column.name) != "a wake":
        return column
    if column.unit and unit_factor(column.unit, "V/C"):
        return column._replace(name="wz")
    raise InputError(
        f"{table.path}: {shorten(column.label)} could be a dipole wake, or a longitudinal one for each metre. "
        f"Call it Wz or Wx, with its unit, in the header or in {_KEY}."
    )


def read_columns(path: Path, time: str, wake: str, *, is_longitudinal: bool) -> Curve:
    """Two columns of an SDDS file, as elegant takes them: in SI units, and with the signs that they have."""
    table = _table_in(path)
    names = [label.name for label in table.labels]
    for name in (time, wake):
        if name not in names:
            raise InputError(f"{path}: has no SDDS column {shorten(name)}. Name one of {shorten(', '.join(names))}.")
        unit = table.labels[names.index(name)].unit
        sizes = [unit_factor(unit or "s", target) for target in ("s", "V/C", "V/C/m", "V/C/m/m")]
        if any(size and abs(size - 1) > 1e-9 for size in sizes):
            raise InputError(f"{path}: {name} is in {unit}, and elegant takes wakes in s, V, C and m. Convert it.")
    table.require_numbers(chosen := [names.index(time), names.index(wake)])
    delays, values = table.block()[:, chosen].T
    return _curve_of(table, wake, delays, values, is_longitudinal=is_longitudinal)


def _curve_of(table: NumberTable, name: str, delays: Reals, values: Reals, *, is_longitudinal: bool) -> Curve:
    """From rows in either order. It starts at the delay 0, with the limit from behind."""
    rows = np.arange(len(delays))[:: 1 if delays[0] <= delays[-1] else -1]
    delays, values = delays[rows], values[rows]
    # A jump at 0 may be written as two rows.
    is_behind = (delays > 0) | ((delays == 0) & (np.append(delays[1:], 1.0) != 0))
    if (back := np.flatnonzero((np.diff(delays) <= 0) & ((delays[:-1] != 0) | (delays[1:] != 0)))).size:
        raise table.error(rows[back[0] + 1], "the distance or delay repeats or turns back. Sort the rows.")
    if is_behind.sum() < 2:
        raise InputError(f"{table.path}: has fewer than two rows behind the charge. Give the wake along the bunch.")
    peak = np.abs(values).max()
    if np.abs(values[delays < 0]).max(initial=0.0) > _SLIGHT * peak:
        return _folded(table.path, name, delays, values, is_longitudinal=is_longitudinal)
    delays, values = delays[is_behind], values[is_behind]
    if delays[0] > 0:
        if delays[0] > 1.5 * (delays[1] - delays[0]):
            warn(f"{table.path}: begins {c * delays[0]:.3g} m behind the charge. Up to there, the wake is a guess.")
        return Curve(np.append(0.0, delays), np.append(values[0] * is_longitudinal, values))
    if is_longitudinal and _starts_halved(values):
        return Curve(delays, np.append(2 * values[0], values[1:]))
    if is_longitudinal and abs(values[0]) < _BELOW_PEAK * peak:
        warn(
            f"{table.path}: {name} rises to its peak only {c * delays[np.abs(values).argmax()]:.3g} m behind the "
            f"charge, so it looks like the potential of a finite bunch. {_OF_A_BUNCH}"
        )
    return Curve(delays, values)


def _starts_halved(values: Reals) -> bool:
    """Whether the first row holds the half that a charge feels of its own wake, as wake.sdds does."""
    return bool(
        values[1] and 0.49 < values[0] / values[1] < _BELOW_PEAK and np.abs(values).max() < 2.04 * abs(values[0])
    )


def _folded(path: Path, name: str, delays: Reals, values: Reals, *, is_longitudinal: bool) -> Curve:
    """A bunch's potential, made causal. Mirroring what lies ahead keeps the real part of the impedance."""
    ahead = -c * delays[np.abs(values) > _SLIGHT * np.abs(values).max()][0]
    warn(
        f"{path}: {name} begins {ahead:.3g} m ahead of the charge, so it is the potential of a finite bunch. That part "
        f"is folded behind the charge, which serves only for a beam that is much longer. {_OF_A_BUNCH}"
    )
    behind = np.append(0.0, delays[delays > 0])
    whole = Curve(delays, values)
    return Curve(behind, whole(behind) + (1 if is_longitudinal else -1) * whole(-behind))


def _checked_sign(path: Path, name: str, curve: Curve) -> Curve:
    """Close behind a charge, any passive structure takes energy, and deflects towards the charge's side."""
    sizes = np.abs(curve.values)
    if curve.values[(sizes > 0.05 * sizes.max()).argmax()] > 0:
        return curve
    meaning = "a loss of energy" if name == "Wz" else "a deflection towards the charge's side"
    warn(f"{path}: {name} starts negative, but here {meaning} is positive. Its sign is reversed; check that it fits.")
    return Curve(curve.delays, -curve.values)
