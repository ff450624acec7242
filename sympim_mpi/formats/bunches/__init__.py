"""Bunches that other codes wrote."""

from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.species import Species
from sympim_mpi.formats.bunches.astra import is_astra, read_astra
from sympim_mpi.formats.bunches.elegant import read_elegant
from sympim_mpi.formats.bunches.gpt import is_gpt, read_gpt
from sympim_mpi.formats.bunches.openpmd import read_openpmd
from sympim_mpi.formats.bunches.plain import COLUMNS_KEY, below_count, plain_columns, read_plain
from sympim_mpi.formats.bunches.stored import StoredBunch
from sympim_mpi.formats.gdf import read_gdf
from sympim_mpi.formats.recognise import Format, expect
from sympim_mpi.formats.table_files import TABLE_FORMATS, first_table


def read_bunch(
    path: Path,
    species: Species,
    page: int | None = None,
    columns: tuple[str, ...] | None = None,
    part: int = 0,
    parts: int = 1,
) -> StoredBunch:
    """One of `parts` consecutive parts of the live particles. Only HDF5 is divided: else part 0 has all."""
    found = expect(path, "a bunch", Format.HDF5, *TABLE_FORMATS)
    if columns is not None and found in (Format.HDF5, Format.SDDS, Format.GDF):
        raise InputError(f"{path}: {found.name} names its own columns. Remove {COLUMNS_KEY}.")
    if found is Format.HDF5:
        return read_openpmd(path, species, page, part, parts)
    if part > 0:
        return StoredBunch.allocate(0)
    if found is Format.SDDS:
        return read_elegant(path, page)
    if found is Format.GDF:
        return read_gpt(read_gdf(path, page)[0], species)
    if page is not None:
        raise InputError(f"{path}: a plain table has no pages. Remove beam.file_page.")
    table = below_count(first_table(path, found))
    if columns is None and is_gpt(table):
        return read_gpt(table, species)
    named = plain_columns(table, columns)
    if columns is None and is_astra(table, named):
        return read_astra(table, species)
    return read_plain(table, named, species)
