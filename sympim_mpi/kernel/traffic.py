"""Who is where when. A bunch is made when its slot is due, and then takes the route's legs one after the other.

On each leg it goes through the elements at once, and waits in the queue for the time at which it reaches the stop.
"""

from math import ceil, floor, inf, isfinite
from typing import Any

from scipy.constants import c

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import highest, lowest, some, sqrt, total, where
from sympim_mpi.kernel.elements import transport
from sympim_mpi.kernel.layout import (
    BUFFERS_FULL,
    FRACTIONS,
    GIVEN,
    HELD,
    KINETIC,
    LOST,
    MONITOR,
    NEVER,
    NOT_FINITE,
    OVERDUE,
    PASSAGE,
    PAUSED,
    POOL_FULL,
    RADIATED,
    SCHEDULE_EMPTY,
    SECTION,
    TRANSPORT_CURRENTS,
    Arrays,
)
from sympim_mpi.kernel.losses import book_losses, drop_marked
from sympim_mpi.kernel.monitor import measure
from sympim_mpi.kernel.observe import note_loads
from sympim_mpi.kernel.points import Point, add_solenoid, at_instant, at_plane, uz_squared
from sympim_mpi.kernel.pool import (
    ID_ROW,
    LOST_ID,
    WEIGHT_ROW,
    allreduce,
    bunch_energy,
    column,
    fill_last_group,
    give_up,
    group_at,
    read_six,
    write_six,
)
from sympim_mpi.kernel.queue import dequeue, enqueue, next_due
from sympim_mpi.kernel.ring import go_round
from sympim_mpi.kernel.thick.layout import WIDTH
from sympim_mpi.kernel.thick.push import transport_group

ROUND_OFF = 1e-6  # of a step, by which a bunch may be overdue


@inline
def add_currents(m: Arrays, place: int, currents: Any) -> None:
    for item in range(2 * m.setup.probes):
        m.currents[2 * m.setup.probes * place + item] += currents[item]


@inline
def _arrive(m: Arrays, leg: Any, rows: Any, stride: int, point: Point, gone: Any) -> tuple[float, float]:
    """Store particles at the end of a leg. Returns when the first one touches the stop, and when the last is there."""
    write_six(rows, stride, point)
    if some(gone):
        rows[ID_ROW * stride], m.sums[LOST] = where(gone, LOST_ID, rows[ID_ROW * stride]), 1.0
    m.sums[KINETIC] += total(where(gone, 0.0, rows[WEIGHT_ROW * stride]) * point[5])
    early = point[2]
    if leg.stop == SECTION:
        early -= leg.lead_in * (1.0 + point[5]) / (c * sqrt(uz_squared(point)))
    m.sums[HELD] += 0.0 * total(point[0] + point[1] + early)  # so that what is not finite shows
    return lowest(where(gone, inf, early)), highest(where(gone, -inf, point[2]))


@kernel
def _carry_groups(m: Arrays, place: int) -> tuple[float, float]:
    bunch, head, tail = m.bunches[place], inf, -inf
    leg, currents = m.legs[bunch.leg], m.sums + TRANSPORT_CURRENTS
    for first in range(0, bunch.count, WIDTH):
        rows, stride = group_at(m, place, first)
        point, weight = read_six(rows, stride), rows[WEIGHT_ROW * stride]
        point, gone = transport_group(m, leg.first, leg.last, bunch.origin, point, weight, currents)
        early, late = _arrive(m, leg, rows, stride, point, gone)
        head, tail = min(head, early), max(tail, late)
    return head, tail


@inline
def carry(m: Arrays, place: int) -> tuple[float, float]:
    """Take this rank's points of a bunch through the elements of its leg. Returns the times of `_arrive`."""
    bunch = m.bunches[place]
    leg, currents = m.legs[bunch.leg], m.sums + TRANSPORT_CURRENTS
    write_six(m.sums, 1, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    m.sums[GIVEN] = m.sums[RADIATED] = 0.0
    for item in range(2 * m.setup.probes):
        currents[item] = 0.0
    if bunch.count == 1:  # a lone particle is several times faster without a group around it
        row, step = column(m, place, 0), m.setup.stride
        one, lost = transport(
            m, leg.first, leg.last, bunch.origin, read_six(row, step), row[WEIGHT_ROW * step], currents
        )
        head, tail = _arrive(m, leg, row, step, one, lost)
    else:
        head, tail = _carry_groups(m, place)
    if m.sums[LOST] != 0.0:
        drop_marked(m, place)
    m.sums[HELD] += bunch.count
    return head, tail


@kernel
def _launch(m: Arrays, place: int) -> None:
    """Turn the points of a bunch that waits for a section into its coordinates at the step when it is due."""
    bunch, stride = m.bunches[place], m.setup.stride
    plane, now = m.legs[bunch.leg].position, (bunch.due - bunch.origin) * m.setup.step
    bunch.entered = plane
    for number in range(bunch.count):
        particle = column(m, place, number)
        write_six(particle, stride, add_solenoid(m, at_instant(m, read_six(particle, stride), plane, now), 1.0))
    fill_last_group(m, place)


@kernel
def send(m: Arrays, place: int) -> None:
    """Take a bunch along its leg, and put it in the queue for the stop at the end."""
    bunch, state = m.bunches[place], m.state
    head, tail = carry(m, place)
    allreduce(m, m.sums, m.totals, TRANSPORT_CURRENTS + 2 * m.setup.probes, m.mpi.sum)
    held, bunch.energy = m.totals[HELD], bunch_energy(m, place, m.totals[KINETIC])
    state.injected += bunch_energy(m, place, m.totals[GIVEN])
    state.radiated += bunch_energy(m, place, m.totals[RADIATED])
    add_currents(m, place, m.totals + TRANSPORT_CURRENTS)
    if m.totals[LOST] != 0.0:
        book_losses(m, place)
    if m.mpi.size > 1:
        m.sums[0], m.sums[1] = -head, tail
        allreduce(m, m.sums, m.totals, 2, m.mpi.max)
        head, tail = -m.totals[0], m.totals[1]
    bunch.head, bunch.tail, bunch.fraction = head, tail, 0
    first, last = head / m.setup.step, tail / m.setup.step
    stop = m.legs[bunch.leg].stop
    if held == 0.0:  # nothing is left of it, which the next monitor puts on record
        while m.legs[bunch.leg].stop != MONITOR:
            bunch.leg += 1
        bunch.due = state.step
    elif not (isfinite(held + bunch.energy) and abs(first) + abs(last) < NEVER / FRACTIONS):
        return give_up(m, NOT_FINITE)
    elif stop == MONITOR:
        bunch.due = bunch.origin + ceil(last)
    elif stop == PASSAGE:
        steps, bunch.fraction = divmod(floor(first * FRACTIONS), FRACTIONS)
        bunch.due = bunch.origin + steps
    elif first + ROUND_OFF < state.step - bunch.origin:
        if m.work.status < OVERDUE:
            m.work.culprit = bunch.leg
        return give_up(m, OVERDUE)
    else:
        bunch.due = max(state.step, bunch.origin + floor(first))
        _launch(m, place)
    enqueue(m, place)


@kernel
def _make_bunch(m: Arrays, planned: Any) -> None:
    setup, state = m.setup, m.state
    m.work.free -= 1
    place = m.free[m.work.free]
    bunch = m.bunches[place]
    bunch.slot, bunch.origin, bunch.leg, bunch.passes, bunch.inside = planned.slot, planned.origin, 0, 0, 0
    bunch.count, bunch.charge = setup.template_count, planned.charge
    bunch.lost_kinetic, bunch.lost_ux, bunch.lost_uy = 0.0, 0.0, 0.0
    for item in range(2 * setup.probes):
        m.currents[2 * setup.probes * place + item] = 0.0
    for number in range(bunch.count):
        source, particle = m.template + number, column(m, place, number)
        x, y, z, ux, uy, uz = read_six(source, setup.template_stride)
        point = at_plane(m, (x + planned.x, y + planned.y, z, ux, uy, uz), planned.delay * setup.step, 0.0)
        write_six(particle, setup.stride, point)
        for row in (WEIGHT_ROW, ID_ROW):
            particle[row * setup.stride] = source[row * setup.template_stride]
    if bunch.count > 1:
        fill_last_group(m, place)
    state.injected += bunch_energy(m, place, setup.template_energy)
    if setup.continuous:
        note_loads(m)
    state.next_slot = planned.slot + 1
    send(m, place)


@inline
def _enter(m: Arrays, place: int) -> None:
    """List a bunch among those that are stepped, oldest first, so that sums have one order however it got there."""
    position, m.bunches[place].inside = m.work.active, 1
    while position > 0 and m.bunches[m.active[position - 1]].slot > m.bunches[place].slot:
        m.active[position] = m.active[position - 1]
        position -= 1
    m.active[position] = place
    m.work.active += 1


@inline
def _pass_monitor(m: Arrays, place: int) -> None:
    bunch, work = m.bunches[place], m.work
    if m.ring.steps and bunch.head < inf:  # a bunch that has lost all its particles has no head, and leaves
        go_round(m, place)
        return send(m, place)
    weight = measure(m, place)
    bunch.passes += 1
    if weight > 0.0 and not m.legs[bunch.leg].final:
        bunch.leg += 1
        return send(m, place)
    # Its particles stay, as the last bunch, and the place of the previous such bunch is freed.
    m.state.leaving += bunch.energy
    if work.kept >= 0:
        m.free[work.free] = work.kept
        work.free += 1
    bunch.due, work.kept = m.state.step, place


@kernel
def admit(m: Arrays) -> int:
    """Make the bunches that are due, and let those in the queue reach their stops, up to the first passage map."""
    setup, work = m.setup, m.work
    while work.status == PAUSED:
        if work.next_scheduled == setup.scheduled:
            return SCHEDULE_EMPTY
        if m.schedule[work.next_scheduled].step <= m.state.step:
            if work.free == 0:
                return POOL_FULL
            work.next_scheduled += 1
            _make_bunch(m, m.schedule[work.next_scheduled - 1])
            continue
        if next_due(m) > m.state.step:
            break
        stop = m.legs[m.bunches[m.queue[0].place].leg].stop
        if stop == PASSAGE:
            break
        if stop == SECTION:
            _enter(m, dequeue(m))
        elif work.bunch_rows == setup.bunch_row_room:
            return BUFFERS_FULL
        else:
            _pass_monitor(m, dequeue(m))
    status: int = work.status
    return status


@kernel
def leave(m: Arrays, place: int) -> None:
    """A bunch has cleared the cavities of its leg. It is sent on, unless its head is already at the next ones."""
    bunch, stride = m.bunches[place], m.setup.stride
    leg = m.legs[bunch.leg]
    bunch.leg += 1
    if leg.merge < inf:
        m.sums[0] = -inf
        for number in range(bunch.count):
            m.sums[0] = max(m.sums[0], column(m, place, number)[2 * stride])
        allreduce(m, m.sums, m.totals, 1, m.mpi.max)
        if m.totals[0] >= leg.merge:
            return
    bunch.inside, now = 0, (m.state.step - bunch.origin) * m.setup.step
    for number in range(bunch.count):
        particle = column(m, place, number)
        write_six(particle, stride, at_plane(m, add_solenoid(m, read_six(particle, stride), -1.0), now, leg.exit))
    if bunch.count > 1:
        fill_last_group(m, place)
    send(m, place)
