"""The bunches that wait at the end of each leg, as linked lists in order of arrival.

Events are ordered by their substeps, and equal substeps by the bunches' slots.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.layout import NEVER, NONE, SUBSTEP_BITS, SUBSTEPS, QueueArrays

LAST_SUBSTEP = 2 * NEVER  # later than any event


@inline
def is_before(substep: int, slot: int, other_substep: int, other_slot: int) -> bool:
    return (substep < other_substep) | ((substep == other_substep) & (slot < other_slot))


@inline
def substep_of(bunch: Any) -> int:
    substep: int = (bunch.due << SUBSTEP_BITS) + bunch.fraction
    return substep


@inline
def start_of(step: int) -> int:
    """The first substep of a step, which may be NEVER."""
    return step << SUBSTEP_BITS if step < NEVER // SUBSTEPS else LAST_SUBSTEP


@inline
def enqueue(queue: QueueArrays, bunch: Any) -> None:
    """Bunches seldom overtake each other, so the search starts at the back."""
    line, traffic, waiting = queue.lines[bunch.leg], queue.traffic, queue.waiting
    substep, slot, place = substep_of(bunch), bunch.slot, bunch.place
    ahead, behind = line.back, NONE
    while ahead != NONE and is_before(substep, slot, waiting[ahead].substep, waiting[ahead].slot):
        ahead, behind = waiting[ahead].previous, ahead
    entry = waiting[place]
    entry.substep, entry.slot = substep, slot
    entry.previous, entry.next = ahead, behind
    if ahead == NONE:
        line.front = place
    else:
        waiting[ahead].next = place
    if behind == NONE:
        line.back = place
    else:
        waiting[behind].previous = place
    traffic.lowest, traffic.highest = min(traffic.lowest, bunch.leg), max(traffic.highest, bunch.leg)


@inline
def dequeue(queue: QueueArrays, leg: int) -> int:
    """Take the first bunch out of a line, and return its place."""
    line = queue.lines[leg]
    place: int = line.front
    line.front = queue.waiting[place].next
    if line.front == NONE:
        line.back = NONE
    else:
        queue.waiting[line.front].previous = NONE
    return place


@inline
def occupied_legs(queue: QueueArrays) -> range:
    """From the first leg at which a bunch waits to the last."""
    traffic = queue.traffic
    while traffic.lowest <= traffic.highest and queue.lines[traffic.lowest].front == NONE:
        traffic.lowest += 1
    while traffic.lowest <= traffic.highest and queue.lines[traffic.highest].front == NONE:
        traffic.highest -= 1
    if traffic.lowest > traffic.highest:
        traffic.lowest, traffic.highest = NEVER, NONE
    return range(traffic.lowest, traffic.highest + 1)


@inline
def earlier_leg(queue: QueueArrays, leg: int, other: int) -> int:
    """That of the two whose first bunch comes first. The first may be NONE, and the other's line may be empty."""
    if queue.lines[other].front == NONE:
        return leg
    if leg == NONE:
        return other
    mine, theirs = queue.waiting[queue.lines[leg].front], queue.waiting[queue.lines[other].front]
    return other if is_before(theirs.substep, theirs.slot, mine.substep, mine.slot) else leg


@inline
def first_leg(queue: QueueArrays) -> int:
    """That at which the earliest of all bunches waits, or NONE."""
    earliest = NONE
    for leg in occupied_legs(queue):
        earliest = earlier_leg(queue, earliest, leg)
    return earliest
