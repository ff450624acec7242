"""Excel workbooks, read by openpyxl. A sheet is treated as the text table that Excel would save."""

import csv
import io
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.formats.cells import MAYBE_THOUSANDS, to_number
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text import shorten
from sympim_mpi.formats.text_table import parse_table

_LARGEST = 500_000_000  # bytes, once unpacked


def read_workbook(path: Path) -> NumberTable:
    """The first visible sheet that holds numbers."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        sheets = _sheets(path) if size <= _LARGEST else None
    except Exception as error:  # from zipfile, zlib, the XML parser or openpyxl
        raise InputError(f"{path}: this workbook is damaged ({shorten(str(error))}). Save it again.") from None
    if sheets is None:
        raise InputError(f"{path}: this workbook unpacks to more than {_LARGEST / 1e6:.0f} MB. Save the sheet as CSV.")
    if not sheets:
        raise InputError(f"{path}: no sheet of this workbook holds numbers. Check that it is the right file.")
    title, text = next(iter(sheets.items()))
    if len(sheets) > 1:
        warn(
            f"{path}: {len(sheets)} sheets hold numbers, and only the first, {shorten(title)}, is read. "
            "To read another, move it to the front."
        )
    return replace(parse_table(path, text, words=True), row_name="row")


def _sheets(path: Path) -> dict[str, str]:
    """The text of each sheet that holds numbers, by its title."""
    import openpyxl

    sheets = {}
    # Given a stream, openpyxl does not judge the file by its name.
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        results, formulas = (openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False))
        for sheet, typed in zip(results.worksheets, formulas.worksheets, strict=True):
            sheet.reset_dimensions()
            typed.reset_dimensions()
            rows = [list(map(_cell, *pair)) for pair in zip(sheet.values, typed.values, strict=True)]
            if sheet.sheet_state == "visible" and any(not isinstance(cell, str) for row in rows for cell in row):
                width = max(map(len, rows))
                text = io.StringIO()
                csv.writer(text, lineterminator="\n").writerows(row and row + [""] * (width - len(row)) for row in rows)
                sheets[sheet.title] = text.getvalue()
    return sheets


def _cell(result: Any, typed: Any) -> float | str:
    if result is None:
        # A formula that was never calculated must not pass for an empty cell.
        return "" if typed is None else "#N/A"
    if type(result) in (int, float):
        return result
    text = " ".join(str(result).split())
    # A number may be stored as text. But "1.400" was typed by someone, who may have meant 1400.
    if MAYBE_THOUSANDS.fullmatch(text):
        return f"{text} as text"
    return text if (number := to_number(text)) is None else number
