"""Read a field map with the reader that its format needs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.maps import counted
from sympim_mpi.formats.maps.listed import read_listed
from sympim_mpi.formats.maps.on_axis import read_rfdata, read_tracewin
from sympim_mpi.formats.maps.source import FieldFile, static_map, travelling_wave, within_range
from sympim_mpi.formats.maps.superfish import read_listing
from sympim_mpi.formats.recognise import OPAL_KEYWORD, Format, expect
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.table_files import TABLE_FORMATS, first_table
from sympim_mpi.formats.text import read_text
from sympim_mpi.formats.text_table import parse_table, without_remarks

_MESHES = Format.OPENPMD_FIELD, Format.HDF5
_BY_FORTRAN = Format.T7, Format.IMPACT_FOURIER, Format.IMPACT_DERIVATIVES, Format.TRACEWIN_1D
_NO_STANDING_WAVE = Format.POISSON_T7, Format.ASTRA_TRAVELLING
_FORMATS = *TABLE_FORMATS, *_MESHES, *_BY_FORTRAN, *_NO_STANDING_WAVE, Format.OPAL_FIELD, Format.SUPERFISH_LISTING


def read_field_file(
    path: Path, columns: Sequence[str] | None, frequency: float | None, companion: bool = False
) -> FieldFile:
    """`frequency` is the deck's, and judges whether a table without units is in metres. A `companion` holds H."""
    found = expect(path, "a field map", *_FORMATS)
    if found in TABLE_FORMATS:
        table = _text_table(path, read_text(path)) if found is Format.TEXT else first_table(path, found)
        # GPT's files are always in SI.
        frequency = None if found is Format.GDF else frequency
        return FieldFile(read_listed(within_range(table), 0, columns, frequency, companion), None)
    if found is Format.OPAL_FIELD:
        return _read_opal(path, columns)
    if found not in _NO_STANDING_WAVE:
        _refuse_columns(path, columns, found.description)
    if found in _MESHES:
        from sympim_mpi.formats.maps.mesh import read_mesh

        return read_mesh(path)
    if found is Format.SUPERFISH_LISTING:
        return read_listing(path)

    table = within_range(_text_table(path, without_remarks(read_text(path))))
    if found is Format.ASTRA_TRAVELLING:
        raise travelling_wave(f"{path}, {table.place(0)}", "ASTRA's header `z1 z2 n m`")
    if found is Format.POISSON_T7:
        raise static_map(f"{path}, {table.place(1)}", "a Poisson T7 file, which has no frequency")
    table = _numbers_only(table, 0)
    if found is Format.T7:
        return counted.read_2d(table, 0)
    if found is Format.TRACEWIN_1D:
        return FieldFile(read_tracewin(table), None)
    return FieldFile(read_rfdata(table, fourier=found is Format.IMPACT_FOURIER), None)


def _text_table(path: Path, text: str) -> NumberTable:
    """Cells of text are left for each format to judge: NaN may mark metal, and a column may hold remarks."""
    try:
        return parse_table(path, text)
    except InputError:
        return parse_table(path, text, words=True)


def _read_opal(path: Path, columns: Sequence[str] | None) -> FieldFile:
    text = read_text(path)
    keyword = OPAL_KEYWORD.search(text)
    assert keyword, "the file was recognised by it"
    line = text.count("\n", 0, keyword.start()) + 1
    kind = keyword[1]
    orientation = keyword[2].upper()
    if not kind.lower().endswith("dynamic"):
        raise static_map(f"{path}, line {line}", f"OPAL's {kind}")
    # "1DDynamic 40" begins with a digit, so it may count as a row.
    table = _numbers_only(within_range(_text_table(path, text)), line)
    del text, keyword
    first = int((table.lines <= line).sum())
    if kind[0] in "Aa":
        frequency = counted.frequency_line(table, first)
        return FieldFile(read_listed(table, first + 1, columns or ("z m", "Ez MV/m"), None), frequency)
    _refuse_columns(path, columns, f"OPAL's {kind}")
    if kind[0] == "1":
        return counted.read_1d(table, first)
    if kind[0] == "3":
        return counted.read_3d(table, first)
    if orientation not in ("XZ", "ZX"):
        raise InputError(f"{path}, line {line}: {kind} must be followed by its orientation. Add XZ or ZX.")
    return counted.read_2d(table, first, z_fastest=orientation == "XZ")


def _numbers_only(table: NumberTable, after_line: int) -> NumberTable:
    for line, column in table.words:
        if line > after_line:
            raise table.not_a_number(line, column)
    return replace(table, words={})


def _refuse_columns(path: Path, columns: Sequence[str] | None, kind: str) -> None:
    if columns is not None:
        raise InputError(f"{path}: this is {kind}, whose layout and units are fixed. Remove file_columns.")
