"""Other codes' lattices. A lattice is data: it is parsed here, and nothing in it is ever run."""

import gc
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import bmad, elegant, mapped, matrices, tfs
from sympim_mpi.formats.lattices.changes import Changes
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.formats.recognise import Format, expect

_TABLES = {Format.TFS: tfs.read, Format.TEXT: matrices.read, Format.WORKBOOK: matrices.read}
_PROGRAMS = {Format.BMAD_LATTICE: "Bmad", Format.ELEGANT_LATTICE: "elegant"}


def read_lattice(
    path: Path,
    line: str | None = None,
    replaced: Collection[str] = (),
    multipass: Collection[str] = (),
    changes: Changes | None = None,
) -> Lattice:
    """One line of the file: by default the one that it uses, or else its last.

    `replaced` names the elements that the deck defines anew. They need not be of a kind that is modelled.
    `multipass` names lines of elegant's, in capitals, that are one piece of hardware however often they are taken.
    """
    found = expect(path, "a lattice", *_PROGRAMS, Format.IMPORTED_LATTICE, *_TABLES)
    if multipass and found not in (Format.ELEGANT_LATTICE, Format.IMPORTED_LATTICE):
        raise InputError(
            f"{path}: is {found.description}, and route.multipass is for the lines of elegant. In Bmad, write "
            "line[multipass]. Otherwise list one file for each pass in route.file."
        )
    with collector_paused():
        if found is Format.IMPORTED_LATTICE:
            return mapped.read(path, line, replaced, multipass)
        if found in _TABLES:
            return _TABLES[found](path, line, replaced)
        try:
            if found is Format.BMAD_LATTICE:
                return bmad.read(path, line, replaced, changes or Changes())
            return elegant.read(path, line, replaced, changes or Changes(), multipass)
        except InputError as error:
            raise InputError(
                f"{error} If {_PROGRAMS[found]} reads this file, `sympim-mpi import` takes its optics from there."
            ) from None


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large lattice is a million small objects, none of them garbage. Searching them for some doubles the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
