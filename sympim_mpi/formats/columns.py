"""The names and units of a table's columns, from its header or from the deck."""

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.units import unit_factor
from sympim_mpi.formats.cells import split_cells
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten

_BRACKETED = re.compile(r"(.+?)[\s/_]*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")
# A label in a header separated by blanks: a word, with any unit that follows it in brackets or after " / ".
_LABEL = re.compile(r'"[^"]*"|(?:[^\s\[(]|\[[^\]]*\]|\([^)]*\))+(?:\s+/\s+\S+|\s*\[[^\]]*\]|\s*\([^)]*\))?')
_LONGEST_HEADER = 4096
_PLAIN_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")  # for the wide ones of East Asian keyboards


class Column(NamedTuple):
    name: str  # as column_key() gives it
    unit: str | None  # as written
    label: str  # the whole, as written


def column_key(name: str) -> str:
    """A name in lower case with letters and digits only: "E_z" gives "ez", "x'" gives "xp"."""
    return re.sub(r"[\W_]", "", re.sub("['′]", "p", name).lower())


def parse_column(label: str, known: Container[str]) -> Column:
    """Read "x [mm]", "x (mm)", "x/mm", "x_mm" or "x mm". `known` holds keys, and shows where a name ends."""
    label = label.translate(_PLAIN_BRACKETS).strip().strip('"').strip()
    if column_key(label) in known and not label.endswith("]"):
        return Column(column_key(label), None, label)
    if match := _BRACKETED.fullmatch(label):
        return Column(column_key(match[1]), (match[2] or match[3] or "").strip() or None, label)
    for cut in reversed(list(re.finditer(r"[\s/_]+(?:in\s+)?", label))):
        name = column_key(label[: cut.start()])
        unit = label[cut.end() :]
        if name in known and unit:
            return Column(name, unit.replace("_per_", "/").replace("_", "/"), label)
    return Column(column_key(label), None, label)


def _labellings(text: str, width: int) -> Iterator[list[str]]:
    """The ways to cut a line into `width` labels."""
    cells = split_cells(text)
    # Data frames are saved with a first column that has no name.
    unnamed = ["skip", *cells] if text.startswith((",", ";", '"",')) else []
    for labels in (
        cells,
        unnamed,
        list(filter(None, cells)),
        re.split(r"\s{2,}", text),
        _LABEL.findall(text),
    ):
        if len(labels) == width:
            yield labels


def header_columns(table: NumberTable, width: int, known: Container[str], start: int = 0) -> list[Column] | None:
    """The columns named by the header above row `start`: its line of `width` labels with most known names."""
    if table.labels:
        return [Column(column_key(name), unit, f"{name} [{unit}]" if unit else name) for name, unit in table.labels]
    header = [line for line in table.header(start)[-200:] if len(line.text) < _LONGEST_HEADER]
    best: list[Column] | None = None
    most = 1
    for index, line in enumerate(header):
        for labels in reversed(list(_labellings(line.text, width))):
            columns = [parse_column(label, known) for label in labels]
            count = sum(column.name in known for column in columns)
            if count >= most:
                below = header[index + 1].text if index + 1 < len(header) else ""
                best = _with_units_row(columns, below)
                most = count
    return best


def _with_units_row(columns: list[Column], text: str) -> list[Column]:
    """The columns, with the units that a second line of the header gives."""
    units = split_cells(text)
    if re.search("[,;]", text):
        units += [""] * (len(columns) - len(units))
    units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", unit).strip() for unit in units]
    if len(units) != len(columns) or any(column.unit for column in columns):
        return columns
    units = ["" if unit in ("-", "1") else unit for unit in units]
    if not any(unit and unit_factor(unit, kind) for unit in units for kind in ("m", "s", "Hz")):
        return columns
    return [column._replace(unit=unit or None) for column, unit in zip(columns, units, strict=True)]


def table_columns(
    table: NumberTable, width: int, known: Container[str], stated: Sequence[str] | None, key: str, start: int = 0
) -> list[Column] | None:
    """The columns that the deck states under `key`, else those of the header. A stated "skip" is allowed."""
    if stated is None:
        return header_columns(table, width, known, start)
    if len(stated) != width:
        raise table.error(
            start,
            f"there are {width} columns, but {key} names {len(stated)}. "
            'Name each, with "skip" for one that is not needed.',
        )
    columns = [parse_column(label, known) for label in stated]
    for column in columns:
        if column.name not in known and column.name != "skip":
            raise InputError(
                f'{table.path}: {shorten(column.label)} in {key} is not a known column. Correct it, or write "skip".'
            )
    return columns


def column_factor(table: NumberTable, column: Column, target: str, key: str) -> float:
    """What turns a column into `target`. A missing or unfit unit is asked for under `key`."""
    factor = unit_factor(column.unit, target) if column.unit else None
    if factor is None:
        fault = f"is in {shorten(column.unit)}, which is not a unit like {target}" if column.unit else "has no unit"
        raise InputError(
            f"{table.path}: the column {shorten(column.label)} {fault}. Give its unit in the header, "
            f'or list the columns in {key}, this one like "{column.name} {target}".'
        )
    return factor


def column_index(table: NumberTable, columns: Sequence[Column], names: Mapping[str, str], key: str) -> dict[str, int]:
    """Where each column is, by the standard name that `names` gives for its key. Warns of unknown ones."""
    index: dict[str, int] = {}
    for number, column in enumerate(columns):
        name = names.get(column.name, "skip")
        if name != "skip" and index.setdefault(name, number) != number:
            raise InputError(f'{table.path}: two columns hold {name}. List the columns in {key}, one as "skip".')
    if unknown := [shorten(column.label) for column in columns if column.name not in names]:
        message = f"{table.path}: these columns are not known, and are left out: {', '.join(unknown)}."
        warn(f"{message} To use one, list the columns in {key}.")
    return index
