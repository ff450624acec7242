"""Maps that list the coordinates of each point: on-axis tables, and CST and HFSS exports."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.constants import c, mu_0

from sympim_mpi.base.units import unit_factor
from sympim_mpi.cavity.gradients.grid import Grid
from sympim_mpi.formats.columns import Column, header_columns, table_columns
from sympim_mpi.formats.maps.curves import Meaning, meaning_of, refusal, review_header
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten

_COORDINATES = {name: name for name in "xyzr"} | {"rho": "r"}
_COORDINATES |= dict.fromkeys(("s", "pos", "position", "zpos", "zposition", "distance", "length"), "z")
_AXES = {"x": "x", "y": "y", "z": "z", "r": "r", "rho": "r", "phi": "phi", "theta": "phi"}
# A column's key, such as "ezre" or "imhx", to its field, its axis and 1 or i.
_FIELDS: dict[str, tuple[str, str, complex]] = {
    key: (field, _AXES[axis], unit)
    for field, axis, (part, unit) in product("ehb", _AXES, {"": 1, "re": 1, "real": 1, "im": 1j, "imag": 1j}.items())
    for key in (field + axis + part, part + field + axis)
}
_KNOWN = _COORDINATES.keys() | _FIELDS.keys()
_SI = {"e": "V/m", "h": "A/m", "b": "T"}
_ARBITRARY = re.compile(r"a\.? ?u\.?|arb.*|norm.*|rel.*|[-1]|0,z|z|r=0|real|re", re.I)
_HFSS_COLUMNS = re.compile(r"X\W+Y\W+Z\W+(Complex\s+)?Vector\s+data(.*)", re.I)
_HFSS_RANGE = re.compile(r"Min:\s*\[(.*?)\]\s*Max:\s*\[(.*?)\]\s*Grid Size:\s*\[(.*?)\]", re.I)
_LENGTH = re.compile(r"([-+]?\d+[.,]?\d*(?:e[-+]?\d+)?)\s*([a-zµ]+)", re.I)
_EXAMPLE = 'file_columns = ["z mm", "Ez"]'


def read_listed(
    table: NumberTable, start: int, stated: Sequence[str] | None, frequency: float | None, companion: bool = False
) -> Grid:
    """The rows from `start` on. `frequency` judges coordinates without a unit. A `companion` holds only H."""
    block = table.block(start)
    if block.shape[1] == 1:
        raise table.error(start, "there is only one column. Export z beside the field.")
    columns = _columns(table, start, block.shape[1], stated)
    _require_numbers(table, start, columns)
    coordinates, fields = _in_si(table, start, columns)
    polar = "r" in coordinates
    axes = ("r", "phi", "z") if polar else ("x", "y", "z")
    if "z" not in coordinates or not fields or (polar and coordinates.keys() & {"x", "y"}):
        raise table.error(
            start,
            f"the columns must be z, with r or with x and y for a map, and the field. Name them: {_EXAMPLE}.",
        )
    if not companion and ("e", "z") not in fields:
        _refuse_without_e_z(table, start, columns)
    if polar and coordinates["r"].min() < 0:
        raise table.error(start + int(coordinates["r"].argmin()), "r is negative. Name it x in file_columns.")

    zero = np.zeros(len(block))
    values = np.array([fields.get((field, axis), zero) for field in "eb" for axis in axes])
    (u, v, z), values = _arrange(table, start, [coordinates.get(axis, zero) for axis in axes], values)
    grid = Grid(
        polar,
        u,
        v,
        z,
        values[:3],
        values[3:] if values[3:].any() else None,
        has_transverse=any(("e", axis) in fields for axis in axes[:2]) and len(u) * len(v) > 1,
    )
    _check_hfss_range(table, start, grid)
    if frequency and not any(column.unit for column in columns if _COORDINATES.get(column.name) == "z"):
        _check_metres(table, grid, frequency)
    return grid


def _require_numbers(table: NumberTable, start: int, columns: list[Column]) -> None:
    for (line, index), word in table.words.items():
        if line < table.lines[start]:
            continue
        name = columns[index].name
        # HFSS writes "Nan" for a point outside the solved volume.
        if name in _COORDINATES or (name in _FIELDS and (len(columns) < 6 or word.lower() != "nan")):
            raise table.not_a_number(line, index)


def _in_si(
    table: NumberTable, start: int, columns: list[Column]
) -> tuple[dict[str, np.ndarray], dict[tuple[str, str], np.ndarray]]:
    """The coordinates by their axis, and the complex fields by "e" or "b" and their axis."""
    coordinates: dict[str, np.ndarray] = {}
    fields: dict[tuple[str, str], np.ndarray] = {}
    seen = set()
    for column, values in zip(columns, np.nan_to_num(table.block(start)).T, strict=True):
        meaning = _COORDINATES.get(column.name) or _FIELDS.get(column.name)
        if meaning in seen:
            raise table.error(
                start,
                f'two columns are {shorten(column.label)}. Name the columns in file_columns, one as "skip".',
            )
        if isinstance(meaning, str):
            coordinates[meaning] = values * _factor(table, start, column, "m")
        elif meaning:
            field, axis, part = meaning
            scale = _factor(table, start, column, _SI[field]) * (mu_0 if field == "h" else 1)
            key = "e" if field == "e" else "b", axis
            # These solvers use exp(+iωt).
            fields[key] = fields.get(key, 0) + values * scale * np.conj(part)
        seen |= {meaning} - {None}
    return coordinates, fields


def _columns(table: NumberTable, start: int, width: int, stated: Sequence[str] | None) -> list[Column]:
    if stated is not None:
        if width == 2:
            review_header(table, start, overruled=True)
        return table_columns(table, width, _KNOWN, stated, "file_columns", start) or []
    if of_hfss := _hfss_columns(table, start, width):
        return of_hfss
    columns = header_columns(table, width, _KNOWN, start) or []
    names = [_COORDINATES.get(column.name) for column in columns]
    if "z" in names and width > 2:
        return _without_magnitudes(table, start, columns)
    if width != 2:
        raise table.error(
            start,
            f"there are {width} columns, and no header that names them. Name each in file_columns, like "
            '["z mm", "Ez", "skip"] or ["z m", "Ez_re", "Ez_im"].',
        )
    if "z" not in names:
        review_header(table, start, overruled=False)
        _check_monotonic(table, start)
        return [Column("z", None, "z"), Column("ez", None, "Ez")]
    # Beside z, a column of any other name is the field; CST calls it after the mode.
    other = 1 - names.index("z")
    if meaning := meaning_of(columns[other]):
        raise refusal(table, start, columns[other].label, meaning)
    if columns[other].name not in _FIELDS:
        unit = columns[other].unit
        columns[other] = Column("ez", unit if unit and unit_factor(unit, "V/m") else None, columns[other].label)
    return columns


def _hfss_columns(table: NumberTable, start: int, width: int) -> list[Column]:
    """Empty, unless the header is that of HFSS."""
    for line in table.header(start):
        if (match := _HFSS_COLUMNS.search(line.text)) and width == (9 if match[1] else 6):
            field = "h" if re.search(r"(?<![A-Za-z])H(?:x|vec|field)?(?![A-Za-z])", match[2], re.I) else "e"
            keys = [field + axis + part for axis in "xyz" for part in (("re", "im") if match[1] else ("",))]
            unit = _hfss_unit(table, start)
            return [Column(axis, unit, axis) for axis in "xyz"] + [Column(key, None, match[0]) for key in keys]
    return []


def _without_magnitudes(table: NumberTable, start: int, columns: list[Column]) -> list[Column]:
    """A magnitude is skipped beside the field itself, and cannot stand for it, even with a phase."""
    magnitudes = [column for column in columns if meaning_of(column) is Meaning.MAGNITUDE]
    columns = [column._replace(name="skip") if column in magnitudes else column for column in columns]
    if magnitudes and not any(column.name in _FIELDS for column in columns):
        raise refusal(table, start, magnitudes[0].label, Meaning.MAGNITUDE)
    if any(re.search("phase|arg|angle", column.name) for column in columns):
        raise table.error(
            start,
            "a column holds a phase. Export the field's real and imaginary parts instead, or, if the "
            'phase is of no account, name it "skip" in file_columns.',
        )
    return columns


def _refuse_without_e_z(table: NumberTable, start: int, columns: list[Column]) -> None:
    """A map of a TE mode has no E_z, but it has both transverse components."""
    fields = [column for column in columns if column.name in _FIELDS]
    electric = [column for column in fields if _FIELDS[column.name][0] == "e"]
    if len({_FIELDS[column.name][1] for column in electric}) < 2:
        meaning = Meaning.TRANSVERSE if electric else Meaning.MAGNETIC
        raise refusal(table, start, (electric or fields)[0].label, meaning)


def _factor(table: NumberTable, start: int, column: Column, target: str) -> float:
    if column.unit is None or (target != "m" and _ARBITRARY.fullmatch(column.unit)):
        return 1.0
    # The second spelling is for headers in capitals, "MM" and "MV/M", or without them.
    small = column.unit.lower()
    respelt = small if target == "m" else re.sub(r"[vat](?=/|$)", lambda unit: unit[0].upper(), small)
    factor = unit_factor(column.unit, target) or unit_factor(respelt.replace("mV", "MV"), target)
    if not factor:
        raise table.error(
            start,
            f"the unit of {shorten(column.label)} cannot be converted to {target}. Name the columns, like {_EXAMPLE}.",
        )
    return factor


def _check_monotonic(table: NumberTable, start: int) -> None:
    """A first column that turns back may not be z at all."""
    steps = np.sign(np.diff(table.block(start)[:, 0]))
    if (back := np.flatnonzero(steps == (-1 if steps.sum() >= 0 else 1))).size:
        raise table.error(
            start + back[0] + 1,
            "the first column turns back here, so it may not be z. Mend the row, or name the columns, like "
            'file_columns = ["z m", "Ez"].',
        )


def _check_metres(table: NumberTable, grid: Grid, frequency: float) -> None:
    """Read as metres, millimetres make a long cavity whose field varies far too slowly for its frequency."""
    length = np.ptp(grid.z)
    wavelength = c / frequency
    if len(grid.z) < 2 or not grid.electric.any():
        return
    slope = np.linalg.norm(np.diff(grid.electric) / np.diff(grid.z)) / np.linalg.norm(grid.electric)
    if length > 15 or (length > 5 * wavelength and slope * wavelength < 2):
        raise table.error(
            -1,
            f"z has no unit, and in metres the map would be {length:.4g} m long, {length / wavelength:.4g} "
            f'wavelengths. State the unit, like {_EXAMPLE} (or "z cm", or "z m"), and check frequency.',
        )


def _arrange(
    table: NumberTable, start: int, coordinates: list[np.ndarray], values: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The ascending axes and the values on them, whatever the order of the rows."""
    tolerance = 1e-9 * max(np.abs(column).max() for column in coordinates)
    axes = []
    indices = []
    for column in coordinates:
        distinct = np.unique(column)
        axis = distinct[np.append(True, np.diff(distinct) > tolerance)]
        indices.append(np.searchsorted(axis, column, side="right") - 1)
        axes.append(np.where(np.abs(axis) > tolerance, axis, 0.0))
    shape = [len(axis) for axis in axes]
    place = (indices[0] * shape[1] + indices[1]) * shape[2] + indices[2]
    _, first, twin = np.unique(place, return_index=True, return_inverse=True)
    if len(first) < np.prod(shape, dtype=float):
        raise table.error(
            -1,
            f"the file ends here with {len(first)} points, but its coordinates make a grid of "
            f"{' × '.join(map(str, shape))}. It is cut short or has holes: export it on a full grid.",
        )
    differs = np.abs(values - values[:, first[twin]]).max(axis=0) > 1e-6 * np.abs(values).max()
    if differs.any():
        row = int(differs.argmax())
        raise table.error(
            start + row,
            f"this point has another field on line {table.lines[start + first[twin[row]]]}. Remove one of "
            "the two, or name the columns in file_columns.",
        )
    return axes, values[:, first].reshape(-1, *shape)


def _hfss_range(table: NumberTable, start: int) -> np.ndarray | None:
    """The header's minimum, maximum and step in m, as [3, axis]."""
    for line in table.header(start):
        if match := _HFSS_RANGE.search(line.text):
            lengths = [
                float(number.replace(",", ".")) * (unit_factor(unit.lower(), "m") or np.nan)
                for number, unit in _LENGTH.findall(" ".join(match.groups()))
            ]
            if len(lengths) == 9 and np.isfinite(lengths).all():
                return np.reshape(lengths, (3, 3))
    return None


def _hfss_unit(table: NumberTable, start: int) -> str | None:
    """HFSS writes metres unless asked for the model's unit. Its header's first corner tells which."""
    announced = _hfss_range(table, start)
    if announced is None:
        return None
    corner = table.block(start)[:, :3].min(axis=0)
    fits = (u for u, size in (("m", 1), ("mm", 1e-3), ("cm", 1e-2)) if np.allclose(corner * size, announced[0], 1e-3))
    return next(fits, "m")


def _check_hfss_range(table: NumberTable, start: int, grid: Grid) -> None:
    announced = _hfss_range(table, start)
    if announced is not None:
        for name, axis, (_, high, step) in zip("xyz", (grid.u, grid.v, grid.z), announced.T, strict=True):
            if high - axis[-1] > max(0.999 * step, 1e-4 * abs(high)):
                raise table.error(
                    -1,
                    f"the file ends here with {name} up to {axis[-1]:.6g} m, but its header announces "
                    f"{high:.6g} m. It is cut short: export it again.",
                )
