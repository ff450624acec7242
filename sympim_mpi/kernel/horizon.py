"""Which bunches can be served together, without changing the order in which they meet any cavity.

Every leg takes at least some substeps. That gives two bounds:

- The horizon: a substep before which no more than a given number of passages can come. Once all events up to it have
  been served, in whatever order, the state is that of a loop that took them one at a time.
- For each cavity, a substep before which no bunch can arrive but those that already wait there.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.layout import NEVER, NONE, PASSAGE, SECTION, QueueArrays
from sympim_mpi.kernel.queue import LAST_SUBSTEP, dequeue, earlier_leg, is_before, occupied_legs, start_of

FIRST_UNMADE = -2  # a forecast's place for the first entry of the schedule; later entries count downwards


@inline
def _precedes(forecast: Any, other: Any) -> bool:
    return is_before(forecast.substep, forecast.slot, other.substep, other.slot)


@inline
def _swap(forecasts: Any, first: int, second: int, spare: int) -> None:
    forecasts[spare] = forecasts[first]
    forecasts[first] = forecasts[second]
    forecasts[second] = forecasts[spare]


@inline
def _follow(queue: QueueArrays, forecast: Any, place: int) -> None:
    """Make a forecast that of the bunch in that place. With none, it never comes."""
    forecast.place = place
    if place >= 0:
        forecast.substep, forecast.slot = queue.waiting[place].substep + forecast.flight, queue.waiting[place].slot
    elif place == NONE or FIRST_UNMADE - place >= queue.beam.source.scheduled:
        forecast.substep = LAST_SUBSTEP
    else:
        planned = queue.beam.schedule[FIRST_UNMADE - place]
        forecast.substep, forecast.slot = start_of(planned.step) + forecast.flight, planned.slot


@kernel
def _add_forecast(queue: QueueArrays, count: int, place: int, leg: int, flight: int, is_there: bool) -> int:
    """For a line's first bunch, which is at the end of that leg after that flight: of its passage there if `is_there`,
    and else of its next one. The forecasts are a binary heap; returns their new count.
    """
    if not is_there:
        flight += queue.route.legs[leg].substeps_to_passage
        leg = queue.route.legs[leg].next_passage
    if leg == NONE:
        return count
    forecasts, hole = queue.forecasts, count
    forecasts[hole].leg, forecasts[hole].flight, forecasts[hole].is_front = leg, flight, 1
    _follow(queue, forecasts[hole], place)
    while hole > 0 and _precedes(forecasts[hole], forecasts[(hole - 1) >> 1]):
        _swap(forecasts, hole, (hole - 1) >> 1, queue.traffic.forecast_room)
        hole = (hole - 1) >> 1
    return count + 1


@inline
def _sink_first(queue: QueueArrays, count: int) -> None:
    forecasts, hole = queue.forecasts, 0
    while 2 * hole + 1 < count:
        child = 2 * hole + 1
        if child + 1 < count and _precedes(forecasts[child + 1], forecasts[child]):
            child += 1
        if not _precedes(forecasts[child], forecasts[hole]):
            return
        _swap(forecasts, hole, child, queue.traffic.forecast_room)
        hole = child


@inline
def _end_without_counting(queue: QueueArrays, passages: int, start: int) -> int:
    """A substep before which no more than so many passages come, by a rough rule; or `start`, that of the first.

    A bunch meets each passage at most once on its way, or in a turn of a ring.
    """
    traffic, source, under_way = queue.traffic, queue.beam.source, queue.beam.pool.places_taken
    journeys = passages // traffic.turn_passages
    if journeys < under_way:
        return start
    if traffic.turn_substeps == 0:
        first_too_many = min(source.next_scheduled + journeys - under_way, source.scheduled - 1)
        return start_of(queue.beam.schedule[first_too_many].step)
    if queue.beam.schedule[source.next_scheduled].step != NEVER:  # the ring is still being filled
        return start
    return start + int(min(float(journeys // under_way) * traffic.turn_substeps, float(NEVER)))


@kernel
def set_horizon(queue: QueueArrays, passages: int, limit: int) -> None:
    """At the earliest that the last of so many passages can come, but before that substep. The next event is one."""
    traffic, source, count = queue.traffic, queue.beam.source, 0
    for leg in occupied_legs(queue):
        if queue.lines[leg].front != NONE:
            count = _add_forecast(queue, count, queue.lines[leg].front, leg, 0, queue.route.legs[leg].end == PASSAGE)
    count = _add_forecast(queue, count, FIRST_UNMADE - source.next_scheduled, source.leg, 0, False)
    first = queue.forecasts[0]
    end = min(_end_without_counting(queue, passages - 1, first.substep), limit)
    if end > first.substep:
        traffic.horizon, traffic.horizon_slot = end - 1, NEVER
        return
    for _ in range(passages):
        traffic.horizon, traffic.horizon_slot = first.substep, first.slot
        if first.is_front:  # its next passage is later, so the first forecast stays the first
            if count == traffic.forecast_room:
                return
            first.is_front = 0
            count = _add_forecast(queue, count, first.place, first.leg, first.flight, False)
        _follow(queue, first, queue.waiting[first.place].next if first.place >= 0 else first.place - 1)
        if first.substep >= LAST_SUBSTEP and count > 1:
            count -= 1
            queue.forecasts[0] = queue.forecasts[count]
        _sink_first(queue, count)
        if first.substep >= limit:
            return


@inline
def is_within_horizon(queue: QueueArrays, substep: int, slot: int) -> bool:
    return not is_before(queue.traffic.horizon, queue.traffic.horizon_slot, substep, slot)


@inline
def _front_start(queue: QueueArrays, leg: int) -> int:
    """The substep at which a line's first bunch would have started, had it taken every leg in the least time."""
    place = queue.lines[leg].front
    return LAST_SUBSTEP if place == NONE else queue.waiting[place].substep - queue.route.legs[leg].substeps_to_end


@inline
def note_earliest_starts(queue: QueueArrays) -> None:
    """For each line, and for the one after the last, the earliest such start among the bunches yet to join it."""
    legs, source = occupied_legs(queue), queue.beam.source
    earliest = start_of(queue.beam.schedule[source.next_scheduled].step)
    if queue.traffic.turn_substeps:
        for leg in legs:
            earliest = min(earliest, _front_start(queue, leg) + queue.traffic.turn_substeps)
    for leg in legs:
        queue.lines[leg].earliest_start = earliest
        earliest = min(earliest, _front_start(queue, leg))
    queue.lines[queue.traffic.highest + 1].earliest_start = earliest


@inline
def _first_newcomer(queue: QueueArrays, leg: int) -> int:
    """The substep before which no further bunch can join a line."""
    noted = min(max(leg, queue.traffic.lowest), queue.traffic.highest + 1)
    substep: int = queue.lines[noted].earliest_start + queue.route.legs[leg].substeps_to_end
    return substep


@inline
def take_ready(queue: QueueArrays, leg: int, count: int, room: int) -> int:
    """Add to the batch all bunches that are ready at the end of a leg, or at any leg that shares its cavity.

    The batch has `count` bunches, and may grow to `room`. Returns its new count.
    """
    legs, traffic, limit = queue.route.legs, queue.traffic, LAST_SUBSTEP
    if legs[leg].end == SECTION:
        return count
    if legs[leg].end == PASSAGE:
        limit, other = _first_newcomer(queue, leg), legs[leg].sibling
        while other != leg:
            limit, other = min(limit, _first_newcomer(queue, other)), legs[other].sibling
    while count < room:
        earliest, other = leg if queue.lines[leg].front != NONE else NONE, legs[leg].sibling
        while other != leg:
            earliest, other = earlier_leg(queue, earliest, other), legs[other].sibling
        if earliest == NONE:
            break
        front = queue.waiting[queue.lines[earliest].front]
        if front.substep >= limit or not is_within_horizon(queue, front.substep, front.slot):
            break
        traffic.reached = max(traffic.reached, front.substep)
        queue.batch[count] = dequeue(queue, earliest)
        count += 1
    return count
