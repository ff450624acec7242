"""Tables of macroparticles: one row for each coordinate, one column for each particle."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.parallel import Ranks

# Positions in m, momenta in units of mc, the particle's share of its bunch's charge, and its number there.
COORDINATES = ("x", "y", "z", "ux", "uy", "uz", "weight", "id")
X, Y, Z, UX, UY, UZ, WEIGHT, ID = range(len(COORDINATES))

Table = NDArray[np.float64]
_CHUNK = 2**15


def share(total: int, rank: int, size: int) -> int:
    """How many of the particles a rank gets when they are dealt like cards."""
    return len(range(rank, total, size))


def chunks(table: Table) -> Iterator[Table]:
    """Views of a few particles at a time, so that temporary arrays stay small."""
    for first in range(0, table.shape[1], _CHUNK):
        yield table[:, first : first + _CHUNK]


def kinetic(table: Table) -> NDArray[np.float64]:
    """γ − 1, with no loss of digits for slow particles."""
    square = (table[UX : UZ + 1] ** 2).sum(axis=0)
    result: NDArray[np.float64] = square / (1 + np.sqrt(1 + square))
    return result


def sort_by_z(table: Table) -> None:
    """Put neighbours in z together, chunk by chunk: a group that lies in one cell is the cheapest to push."""
    for chunk in chunks(table):
        chunk[:] = chunk[:, np.argsort(-chunk[Z], kind="stable")]


def move(source: Table, target: Table, ranks: Ranks | None = None) -> int:
    """Copy particles to the start of `target`, and count them. With `ranks`, deal them out like cards on the way.

    A source that owns its memory is used up, row by row, so that the beam is never held twice.
    """
    count = source.shape[1]
    if ranks is not None:
        before = sum(ranks.gather(count)[: ranks.rank])
        hands = [slice((rank - before) % ranks.size, None, ranks.size) for rank in range(ranks.size)]
        sizes = [len(range(count)[hand]) for hand in hands]
    for row in reversed(range(len(COORDINATES))):
        if ranks is None or ranks.size == 1:
            arrived = count
            target[row, :count] = source[row]
        else:
            values = ranks.exchange(np.concatenate([source[row, hand] for hand in hands]), sizes)
            arrived = len(values)
            target[row, :arrived] = values
            del values
        if source.flags.owndata and source.flags.c_contiguous:
            source.resize((row, count), refcheck=False)
    return arrived


def emittance_of(determinant: float, upright: float) -> float:
    """From the determinant of a plane's second moments, and ⟨x²⟩⟨u²⟩. A bunch on a line has none, not round-off."""
    return float(np.sqrt(determinant)) if determinant > 1e-14 * upright else 0.0
