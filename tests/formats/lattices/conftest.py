import pytest

from sympim_mpi.formats.lattices import read_lattice


@pytest.fixture
def read(tmp_path):
    """Read a lattice from text, saved under a name."""

    def read(name, text, line=None, replaced=(), encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_lattice(tmp_path / name, line, replaced)

    return read


@pytest.fixture
def tables():
    """The definitions along a lattice's path."""
    return lambda lattice: [lattice.definitions[visit.definition].table for visit in lattice.path]
