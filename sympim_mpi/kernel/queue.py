"""The bunches that wait between two legs, as a binary heap with the earliest on top."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.layout import FRACTIONS, NEVER, Arrays


@inline
def _is_before(moment: int, slot: int, other: Any) -> bool:
    before: bool = (moment < other.moment) | ((moment == other.moment) & (slot < other.slot))
    return before


@inline
def _set(entry: Any, moment: int, slot: int, place: int) -> None:
    entry.moment, entry.slot, entry.place = moment, slot, place


@inline
def _rise(m: Arrays, hole: int, moment: int, slot: int, place: int) -> None:
    while hole > 0 and _is_before(moment, slot, m.queue[(hole - 1) >> 1]):
        parent = m.queue[(hole - 1) >> 1]
        _set(m.queue[hole], parent.moment, parent.slot, parent.place)
        hole = (hole - 1) >> 1
    _set(m.queue[hole], moment, slot, place)


@inline
def next_due(m: Arrays) -> int:
    due: int = m.bunches[m.queue[0].place].due if m.work.waiting else NEVER
    return due


@inline
def enqueue(m: Arrays, place: int) -> None:
    bunch = m.bunches[place]
    m.state.waiting_energy += bunch.energy
    _rise(m, m.work.waiting, bunch.due * FRACTIONS + bunch.fraction, bunch.slot, place)
    m.work.waiting += 1


@inline
def dequeue(m: Arrays) -> int:
    """Take the earliest bunch off the queue, and return its place."""
    place: int = m.queue[0].place
    count = m.work.waiting - 1
    m.work.waiting = count
    m.state.waiting_energy = m.state.waiting_energy - m.bunches[place].energy if count else 0.0
    # The hole sinks to the bottom with no branch to mispredict, and the last entry rises from there.
    hole, child = 0, 1
    while child < count:
        child += _is_before(m.queue[child + 1].moment, m.queue[child + 1].slot, m.queue[child])
        if child == count:
            break
        _set(m.queue[hole], m.queue[child].moment, m.queue[child].slot, m.queue[child].place)
        hole, child = child, 2 * child + 1
    last = m.queue[count]
    _rise(m, hole, last.moment, last.slot, last.place)
    return place
