"""A table of numbers, from any of the formats that can hold one."""

from pathlib import Path

from sympim_mpi.base.errors import warn
from sympim_mpi.formats.gdf import read_gdf
from sympim_mpi.formats.known import Format
from sympim_mpi.formats.sdds import read_page
from sympim_mpi.formats.table import NumberTable
from sympim_mpi.formats.text_table import read_table
from sympim_mpi.formats.workbook import read_workbook

TABLE_FORMATS = Format.TEXT, Format.SDDS, Format.GDF, Format.WORKBOOK


def first_table(path: Path, found: Format) -> NumberTable:
    """The file's table. Of several pages it is the first, as in elegant. Cells may hold text."""
    if found is Format.WORKBOOK:
        return read_workbook(path)
    if found not in (Format.SDDS, Format.GDF):
        return read_table(path, words=True)
    table, pages = read_page(path, 1)[:2] if found is Format.SDDS else read_gdf(path, 1)
    if pages > 1:
        warn(f"{path}: has {pages} pages, and only the first is read.")
    table.require_rows()
    return table
