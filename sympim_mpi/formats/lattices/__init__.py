"""Other codes' lattices. A lattice is data: it is parsed here, and nothing in it is ever run."""

import gc
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from sympim_mpi.base.errors import InputError
from sympim_mpi.formats.lattices import bmad, elegant, mapped, matrices, tfs
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.formats.recognise import Format, expect

_READERS = {
    Format.ELEGANT_LATTICE: elegant.read,
    Format.BMAD_LATTICE: bmad.read,
    Format.IMPORTED_LATTICE: mapped.read,
    Format.TFS: tfs.read,
    Format.TEXT: matrices.read,
    Format.WORKBOOK: matrices.read,
}
_WITH_MULTIPASS = {Format.IMPORTED_LATTICE: mapped.read}


def read_lattice(
    path: Path, line: str | None = None, replaced: Collection[str] = (), multipass: Collection[str] = ()
) -> Lattice:
    """One line of the file: by default the one that it uses, or else its last.

    `replaced` names the elements that the deck defines anew. They need not be of a kind that is modelled.
    `multipass` names lines of elegant's, in capitals, that are one piece of hardware however often they are taken.
    """
    found = expect(path, "a lattice", *_READERS)
    with collector_paused():
        if not multipass:
            return _READERS[found](path, line, replaced)
        if found not in _WITH_MULTIPASS:
            raise InputError(
                f"{path}: is {found.description}, and route.multipass is for the lines of elegant. In Bmad, write "
                "line[multipass]. Otherwise list one file for each pass in route.file."
            )
        return _WITH_MULTIPASS[found](path, line, replaced, multipass)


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
