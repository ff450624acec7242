"""A cavity's wall from a file: a table of z and r, or an input of Superfish."""

from itertools import pairwise
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.geometry import METAL_ENDS, Ends, Segment, Wall, checked_wall
from sympim_mpi.formats.columns import column_factor, column_index, table_columns
from sympim_mpi.formats.recognise import Format, expect
from sympim_mpi.formats.superfish_input import superfish_wall
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.table_files import TABLE_FORMATS, first_table

_COLUMNS_KEY = "file_columns"
_SPELLINGS = {"z": "z x s", "r": "r y rho radius", "skip": "skip index point n"}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
WIDEST_BARE = 2.0  # m; a wall that is wider, and has no unit, is probably not in metres


def read_wall(path: Path, columns: tuple[str, ...] | None = None, ends: Ends | None = None) -> Wall:
    """The wall in a file. `columns` names those of a table, in place of its header. `ends` overrules the file's."""
    found = expect(path, "a wall", Format.SUPERFISH_INPUT, *TABLE_FORMATS)
    if found is Format.SUPERFISH_INPUT:
        wall, its_ends = superfish_wall(path)
        return wall.with_ends(ends or its_ends)
    segments, names = _table_segments(first_table(path, found), columns)
    try:
        return checked_wall(segments, names).with_ends(ends or METAL_ENDS)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table_segments(table: NumberTable, stated: tuple[str, ...] | None) -> tuple[list[Segment], list[str]]:
    """Without a header the columns are z and r, and without a unit they are in metres."""
    rows = table.block()
    columns = table_columns(table, rows.shape[1], _NAMES, stated, _COLUMNS_KEY)
    index = column_index(table, columns, _NAMES, _COLUMNS_KEY) if columns else {"z": 0, "r": 1}
    if len(index) < 2 or (not columns and rows.shape[1] != 2):
        raise table.error(
            0,
            f"a wall needs a column of z and one of r. Name the {rows.shape[1]} here in a header, or in "
            f'{_COLUMNS_KEY}, like ["z mm", "r mm"].',
        )
    table.require_numbers(index.values())
    z, r = rows[:, index["z"]], rows[:, index["r"]]
    if columns and any(columns[number].unit for number in index.values()):
        z, r = (rows[:, index[name]] * column_factor(table, columns[index[name]], "m", _COLUMNS_KEY) for name in "zr")
    elif r.max() > WIDEST_BARE:
        raise InputError(
            f"{table.path}: r reaches {r.max():g} and has no unit, so it is probably not in metres. Give the unit "
            f'in the header, or in {_COLUMNS_KEY}, like ["z mm", "r mm"].'
        )
    return [Segment(*pair) for pair in pairwise((z + 1j * r).tolist())], [f"line {line}" for line in table.lines]
