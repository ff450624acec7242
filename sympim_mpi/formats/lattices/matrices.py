"""Tables of transfer matrices, one row for each element."""

import re
from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.columns import column_factor, column_index, table_columns
from sympim_mpi.formats.lattices import pieces
from sympim_mpi.formats.lattices.assembly import Assembly, FileElement, Reading
from sympim_mpi.formats.lattices.model import MAX_ELEMENTS, MAX_MAGNITUDE, Lattice
from sympim_mpi.formats.lattices.pieces import CannotFollow, Matrix, Piece
from sympim_mpi.formats.recognise import recognise
from sympim_mpi.formats.table_files import first_table

_INDICES = [f"{row}{column}" for row in range(1, 7) for column in range(1, 7)]
_NAMES = {"name": "name", "element": "name", "label": "name", "length": "length", "l": "length", "s": "s"}
_NAMES |= {"time": "time", "skip": "skip"} | {f"m{index}": f"r{index}" for index in _INDICES}
_NAMES |= {prefix + index: prefix + index for prefix in ("r", "re") for index in _INDICES}
_HEADER = "the header"
_UNIT_DETERMINANT = 1e-2  # far more than a printed table's rounding


def read(path: Path, line: str | None, replaced: Collection[str]) -> Lattice:
    if line:
        raise InputError(f"{path}: a table of matrices holds one line, which has no name. Remove route.line.")
    table = first_table(path, recognise(path))
    values = table.block()
    columns = table_columns(table, values.shape[1], _NAMES, None, _HEADER)
    index = column_index(table, columns, _NAMES, _HEADER) if columns else {}
    prefix = "re" if "re11" in index else "r"
    if not columns or not all(prefix + key in index for key in ("11", "12", "21", "22", "33", "34", "43", "44")):
        raise InputError(
            f"{path}: is not a lattice of elegant or Bmad, a TFS table, or a table of matrices. The last needs a "
            "header that names its columns: name, length, and R11 to R44 or R66."
        )
    if "length" not in index and not ("s" in index and prefix == "re"):
        raise InputError(
            f"{path}: does not show whether a row's matrix is that of one element or of all up to it. For one element, "
            "add a column length. For all, give the position s and call the columns RE11, RE12 and so on."
        )
    table.require_numbers(number for name, number in index.items() if name not in ("name", "skip"))

    def column(name: str, unit: str) -> NDArray[np.float64]:
        stated = columns[index[name]]
        return values[:, index[name]] * (column_factor(table, stated, unit, _HEADER) if stated.unit else 1)

    entries = np.tile(np.eye(6), (len(values), 1, 1))
    for key in _INDICES:
        if (name := prefix + key) in index:
            if (unit := columns[index[name]].unit) and not re.fullmatch(r"(1|m|rad)(/(m|rad))?|m\^-1", unit):
                raise InputError(f"{path}: {name.upper()} is in {unit}. Write the matrices for metres and radians.")
            entries[:, int(key[0]) - 1, int(key[1]) - 1] = values[:, index[name]]
    if (huge := np.flatnonzero((np.abs(values) > MAX_MAGNITUDE).any(axis=1))).size:
        raise table.error(huge[0], f"a value is beyond the limit of {MAX_MAGNITUDE:g}. Mend it.")
    lengths = column("length", "m") if "length" in index else np.diff(column("s", "m"), prepend=0)
    times = column("time", "s") if "time" in index else np.zeros(len(values))
    lines = table.lines.tolist()
    names = [table.words.get((line, index.get("name", -1))) or f"row{row + 1}" for row, line in enumerate(lines)]
    places = [f"{path}, line {line}" for line in lines]
    if len(names) > MAX_ELEMENTS:
        raise InputError(f"{path}: has more than {MAX_ELEMENTS:,} rows, which is the limit. Join some of them.")
    if prefix == "re":
        if (singular := np.flatnonzero(np.abs(np.linalg.det(entries)) < 1e-15)).size:
            raise InputError(f"{places[singular[0]]}: this matrix is singular. Mend it.")
        entries = np.concatenate([entries[:1], entries[1:] @ np.linalg.inv(entries[:-1])])
    determinants = np.linalg.det(entries[:, :4, :4])
    assembly = Assembly(replaced)
    for name, place, *row in zip(names, places, entries, determinants, times.tolist(), lengths.tolist(), strict=True):
        element = FileElement(name, "matrix", {"L": row.pop()}, place)
        assembly.visit(assembly.define(element, partial(_translate, *row)))
    return assembly.finish(path, path.stem)


def _translate(entries: Matrix, determinant: float, time: float, row: Reading) -> list[Piece]:
    if abs(determinant - 1) > _UNIT_DETERMINANT:
        raise CannotFollow(f"has the transverse determinant {determinant:.4g}, so it accelerates, which no matrix can")
    return pieces.matrix(entries, row("L"), time=time)
