"""Other codes' lattices. A lattice is data: it is parsed here, and nothing in it is ever run."""

import gc
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from sympim_mpi.formats.lattices import bmad, elegant, matrices, tfs
from sympim_mpi.formats.lattices.model import Lattice
from sympim_mpi.formats.recognise import Format, expect

_READERS = {
    Format.ELEGANT_LATTICE: elegant.read,
    Format.BMAD_LATTICE: bmad.read,
    Format.TFS: tfs.read,
    Format.TEXT: matrices.read,
    Format.WORKBOOK: matrices.read,
}


def read_lattice(path: Path, line: str | None = None, replaced: Collection[str] = ()) -> Lattice:
    """One line of the file: by default the one that it uses, or else its last.

    `replaced` names the elements that the deck defines anew. They need not be of a kind that is modelled.
    """
    with collector_paused():
        return _READERS[expect(path, "a lattice", *_READERS)](path, line, replaced)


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
