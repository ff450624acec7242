"""The tables of fields inside Superfish's listings: OUTSF7.TXT, its .TBL plot files, and SFO's output."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.formats.cells import looks_like_number, to_number
from sympim_mpi.formats.maps.listed import read_listed
from sympim_mpi.formats.maps.source import FieldFile, static_map, within_range
from sympim_mpi.formats.table import Label, NumberTable
from sympim_mpi.formats.text import read_text, shorten
from sympim_mpi.formats.text_table import parse_table

# "Z R Ez Er |E| H" above a line of units, or "Z(cm) Ez(V/m)". Poisson puts R first, and a flat problem has X and Y.
_HEADING = re.compile(r"[;\s]*+(?:[ZRX](?: ?\(\w+\))?\s++(?:[RZY](?: ?\(\w+\))?\s++)?[EB][zrx]\b)", re.IGNORECASE)
_UNIT = re.compile(r"\(([^()]*)\)")
_FREQUENCY = re.compile(r"^[ \t]*+Frequency[ \t]*+=[ \t]*+(\S+)[ \t]*+MHz", re.IGNORECASE | re.MULTILINE)
_INCREMENTS = re.compile(r"increments[ \t]*+[:=][ \t]*+(\d{1,9})(?:[ \t]++(\d{1,9}))?", re.IGNORECASE)
_HALF_CELL = re.compile(r"problem geometry as [^\n]{0,40}\bhalf\b", re.IGNORECASE)
_RENAMED = {"h": "Hphi", "|e|": "skip"}


def read_listing(path: Path) -> FieldFile:
    text = read_text(path)
    lines = text.split("\n")
    tables = [_table(path, lines, index) for index, line in enumerate(lines) if _HEADING.match(line)]
    if not tables:
        raise InputError(
            f"{path}: this listing of Superfish holds no table of Z and Ez. Let SF7 interpolate the field on a line "
            "or a grid, and give OUTSF7.TXT."
        )
    table = max(tables, key=len)
    if len(tables) > 1:
        message = f"{path}: holds {len(tables)} tables of fields. The largest, from {table.place(0)} on, is read."
        warn(message)
    grid = read_listed(within_range(table), 0, None, None)
    frequencies = _FREQUENCY.findall(text)
    frequency = to_number(frequencies[-1]) if frequencies else None
    even = replace(grid, u=_evened(grid.u), z=_evened(grid.z))
    return FieldFile(even, frequency and frequency * 1e6, half=bool(_HALF_CELL.search(text)))


def _table(path: Path, lines: list[str], heading: int) -> NumberTable:
    """The table whose names are on the line with this index."""
    names = _UNIT.sub(" ", lines[heading]).replace(";", " ").split()
    units = _UNIT.findall(lines[heading])
    first = heading + 1
    if not units and first < len(lines):
        units = _UNIT.findall(lines[first])
        first = first + 1
    where = f"{path}, line {heading + 1}"
    if names[0].upper() == "X":
        raise InputError(f"{where}: this is a problem in x and y. Give a cavity that is round about z (ICYLIN = 1).")
    if names[0].upper() == "R" or any(name.upper() in ("BZ", "V") for name in names):
        raise static_map(where, f"Poisson's columns {shorten(' '.join(names))}")
    if len(units) != len(names):
        raise InputError(f"{where}: {len(names)} columns have {len(units)} units. Mend the heading.")
    while first < len(lines) and not lines[first].strip(" \t-"):
        first += 1
    stop = first
    while stop < len(lines) and _is_row(lines[stop]):
        stop += 1
    if stop == first:
        raise InputError(f"{where}: no rows follow this heading. The listing is cut short: write it again.")
    table = parse_table(path, "\n".join(lines[first:stop]) + "\n" * (stop < len(lines)), first_line=first + 1)
    if table.block().shape[1] != len(names):
        raise table.error(0, f"has {table.widths[0]} values for {len(names)} columns. Mend the heading.")
    if counts := _INCREMENTS.findall("\n".join(lines[max(heading - 8, 0) : heading])):
        announced = (int(counts[-1][0]) + 1) * (int(counts[-1][1] or 0) + 1)
        if len(table) < announced:
            raise table.error(-1, f"the table ends after {len(table)} of {announced} points. Write the listing again.")
    elif any(map(_is_row, lines[stop + 1 : stop + 2])) and len(lines[stop + 1].split()) == len(names):
        raise InputError(f"{path}, line {stop + 1}: {shorten(lines[stop])} interrupts the table. Remove it.")
    labels = (Label(_RENAMED.get(name.lower(), name), unit) for name, unit in zip(names, units, strict=True))
    return replace(table, labels=tuple(labels))


def _is_row(line: str) -> bool:
    cells = line.split()
    return len(cells) > 1 and looks_like_number(cells[0]) and any(map(str.isdigit, cells[0] + cells[1]))


def _evened(axis: np.ndarray) -> np.ndarray:
    """The even steps that Superfish took, which it lists with only six digits."""
    even = np.linspace(axis[0], axis[-1], len(axis))
    return even if np.abs(even - axis).max() <= 1e-5 * np.abs(axis).max() else axis
