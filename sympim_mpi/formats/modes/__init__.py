"""Tables of a cavity's modes, in the formats and conventions of other codes."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.units import unit_factor
from sympim_mpi.formats.columns import Column
from sympim_mpi.formats.modes.namelist import read_namelist
from sympim_mpi.formats.modes.names import COLUMNS_KEY, ORDER_WORDS, named_columns
from sympim_mpi.formats.modes.rows import Row, strength_columns
from sympim_mpi.formats.recognise import Format, expect
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.table_files import TABLE_FORMATS, first_table
from sympim_mpi.formats.text import shorten

_ORDERS = {"elegant": (0, 1), "kick_factor": (1,)}  # the other conventions are defined for every order
_HIGHEST_ORDER = 20  # k^2m stays within the range of a float
_PLANES = {"x": 0.0, "h": 0.0, "horizontal": 0.0, "y": 90.0, "v": 90.0, "vertical": 90.0}  # a dipole's, in degrees


class TableMode(NamedTuple):
    name: str
    frequency: float  # Hz
    r_over_q: float  # Ω: V(ρ)² / (ωU (kρ)^2m), the linac definition
    q_loaded: float | None
    azimuthal: int
    polarization_deg: float | None


def read_mode_table(
    path: Path,
    columns: tuple[str, ...] | None,
    convention: str | None,
    azimuthal: int | None,
    *,
    cavity_q: float | None = None,
    symmetric: bool = False,
) -> list[TableMode]:
    """Every mode of the table, in its order. A row with two polarisations gives two modes.

    `cavity_q` is the loaded Q that the deck gives to modes without one. `symmetric` is elegant's USE_SYMM_DATA.
    Without a `convention` no strength is read, and R/Q is NaN: that serves for measured frequencies and Qs.
    """
    found = expect(path, "a table of modes", Format.BMAD_MODES, *TABLE_FORMATS)
    if found is Format.BMAD_MODES and (convention not in ("bmad", None) or columns):
        raise InputError(f'{path}: this is {found.description}. Set convention = "bmad", and give no {COLUMNS_KEY}.')
    table = read_namelist(path) if found is Format.BMAD_MODES else first_table(path, found)
    convention = convention or ""
    named = named_columns(table, columns, convention, symmetric)
    strengths = strength_columns(table, named, convention) if convention else []
    if azimuthal is None and all(column.name != "azimuthal" for column in named):
        from_elegant = found is Format.SDDS and convention == "elegant"
        azimuthal = _order_from_unit(path, named[strengths[0]].unit if from_elegant else None)

    modes: dict[str, TableMode] = {}
    for row in _filled_rows(table, named, convention, strengths):
        for mode in _polarisations(row, _mode(row, strengths, azimuthal, cavity_q), found is Format.SDDS):
            if modes.setdefault(mode.name, mode) is not mode:
                raise row.error(
                    f'the name {shorten(mode.name)} is taken. Change it, or "skip" the names in {COLUMNS_KEY}.'
                )
    if not modes:
        raise InputError(f"{path}: zeros mark every row as having no mode. Check the columns, or remove the table.")
    return list(modes.values())


def _filled_rows(table: NumberTable, columns: list[Column], convention: str, strengths: list[int]) -> Iterator[Row]:
    """Without the rows that zeros mark as empty, and those that repeat another."""
    seen: dict[tuple[object, ...], int] = {}
    for number, values in enumerate(table.block().tolist()):
        row = Row(table, columns, convention, number, values)
        if row.is_absent(strengths):
            continue
        # In a typed table a repeated row is a slip. In another code's file, that code counts it twice.
        if not table.labels and (earlier := seen.setdefault(row.content(), number)) != number:
            message = f"repeats {table.place(earlier)}, and is left out. If it is another mode, name it."
            warn(str(row.error(message)))
        else:
            yield row


def _order_from_unit(path: Path, stated: str | None) -> int:
    """elegant insists on Ω in a file of monopoles, and on Ω/m in one of dipoles."""
    for order, unit in enumerate(("ohm", "ohm/m")):
        if stated and unit_factor(stated, unit):
            return order
    raise InputError(
        f"{path}: does not give the modes' azimuthal order. Set mode_table.azimuthal: 0 for monopoles, 1 for dipoles."
    )


def _order(row: Row, stated: int | None) -> int:
    word = (row.word("azimuthal") or "").lower()
    order = ORDER_WORDS[word] if word in ORDER_WORDS else row.optional("azimuthal")
    if order is None and stated is None:
        raise row.error("the azimuthal order is missing. Fill it in, or set mode_table.azimuthal.")
    if None not in (order, stated) and order != stated:
        raise row.error(f"the order is {order:g}, against mode_table.azimuthal. Remove that key.")
    order = order or stated or 0
    if order not in range(_HIGHEST_ORDER + 1):
        raise row.error(f"the order {order:g} is not a whole number from 0 to {_HIGHEST_ORDER}. Mend it.")
    if order not in (defined := _ORDERS.get(row.convention, (order,))):
        raise row.error(
            f'the convention "{row.convention}" is defined only for order {" and ".join(map(str, defined))}, '
            f"not {order:g}. Correct mode_table.convention or the order."
        )
    return int(order)


def _name(row: Row) -> str:
    if "name" in row.index and (word := row.word("name")) != "":
        if word and word.lower().rstrip(":") in ("total", "sum", "mean", "average"):
            raise row.error(f"{shorten(word)} is not a mode. Put # before the line.")
        return " ".join(word.split()) if word else f"{row.number('name'):.15g}"
    return f"mode{row.row + 1}"


def _mode(row: Row, strengths: list[int], azimuthal: int | None, cavity_q: float | None) -> TableMode:
    frequency = row.number("frequency", "Hz")
    order = _order(row, azimuthal)
    if not 1 <= frequency < 1e15:
        raise row.error(f"the frequency is {frequency:g} Hz. Check it and its unit.")
    q0, loaded = row.qualities()
    r_over_q, implied = row.strength(strengths, frequency, order, [q for q in (q0, loaded) if q])
    # Without a coupler of its own, the mode has the cavity's loaded Q; but its walls damp it in any case.
    if loaded is None and (walls := q0 or implied) and not (cavity_q and cavity_q <= walls):
        loaded = walls
    if (factor := row.optional("damping_factor")) not in (None, 1):
        if not (loaded and factor and 1e-30 < factor < 2 * loaded):
            raise row.error(f"DeQFactor is {factor:g}, but must divide a Q and leave more than 0.5. Mend it.")
        loaded /= factor
    return TableMode(_name(row), frequency, r_over_q, loaded, order, None)


def _polarisations(row: Row, mode: TableMode, both_by_default: bool) -> list[TableMode]:
    order = mode.azimuthal
    word = (row.word("polarization") or "").lower()
    splitting = row.optional("splitting", "Hz")
    if splitting and (order == 0 or abs(splitting) >= mode.frequency):
        fault = "a monopole has no polarisations to split" if order == 0 else "the splitting exceeds the frequency"
        raise row.error(f"{fault}. Mend it, or check the columns and their units.")
    if order == 0:
        return [mode]
    if "x_mode" in row.index or "y_mode" in row.index:
        if splitting is not None or "polarization" in row.index:
            raise row.error(f'xMode and yMode already say the polarisation. "skip" the other column in {COLUMNS_KEY}.')
        planes = [plane for plane in "xy" if row.optional(f"{plane}_mode") != 0]
        if len(planes) < 2:
            return [mode._replace(polarization_deg=_PLANES[plane] / order) for plane in planes]
        word = "both"
    both = word in ("unpolarized", "unpolarised", "both")
    angle = None if both else _PLANES[word] if word in _PLANES and order == 1 else row.optional("polarization", "deg")
    if splitting is None and not both and not (both_by_default and angle is None):
        return [mode._replace(polarization_deg=angle)]
    half = (splitting or 0) / 2
    first = angle or 0.0
    return [
        mode._replace(name=f"{mode.name}a", frequency=mode.frequency - half, polarization_deg=first),
        mode._replace(name=f"{mode.name}b", frequency=mode.frequency + half, polarization_deg=first + 90 / order),
    ]
