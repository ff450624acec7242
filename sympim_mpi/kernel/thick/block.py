"""A block: a few groups of particles that take each stage of the step together.

Finding the field's tables costs as much as a small sum does, and a block does that once for all its groups. The
groups are also independent of each other, so the processor need not wait for one result before it starts the next.
"""

from typing import Any, TypeAlias

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes
from sympim_mpi.kernel.thick.layout import BLOCK_ROWS

Block: TypeAlias = tuple[Any, int]  # where its first group's rows are, and how many groups it has
Coordinates: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]  # x, y, z and canonical momenta in mc


@inline
def groups(block: Block) -> range:
    return range(block[1])


@inline
def rows_of(block: Block, group: int) -> Any:
    return block[0] + BLOCK_ROWS * group


@inline
def get_coordinates(rows: Any) -> Coordinates:
    return rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]


@inline
def set_coordinates(rows: Any, values: Coordinates) -> None:
    rows[0], rows[1], rows[2], rows[3], rows[4], rows[5] = values
