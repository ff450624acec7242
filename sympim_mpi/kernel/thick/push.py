"""One step of one bunch in a section: the step itself, then the planes and walls that its particles have met."""

from math import inf
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, highest, larger, lowest, smaller, some, spread, sqrt, where
from sympim_mpi.kernel.elements import count_current, transport
from sympim_mpi.kernel.layout import GAP_PLANE, HAS_LOSSES, STEP_CURRENTS, STILL_INSIDE, Arrays
from sympim_mpi.kernel.losses import is_lost
from sympim_mpi.kernel.points import Point, at_plane, coast, uz_squared
from sympim_mpi.kernel.pool import ID_ROW, LOST_ID, WEIGHT_ROW, group_at, load_group, read_six, request_group, write_six
from sympim_mpi.kernel.thick.block import Block, Coordinates, get_coordinates, groups, rows_of, set_coordinates
from sympim_mpi.kernel.thick.field import deposit_charge, near
from sympim_mpi.kernel.thick.layout import CHARGE, GROUPS, PHI, PLANES, WIDTH, Z
from sympim_mpi.kernel.thick.spans import find_near_between
from sympim_mpi.kernel.thick.step import add_potential, couple, kick_block_by_space_charge


@kernel
def transport_group(
    m: Arrays, first: int, last: int, origin: int, point: Point, weight: Lanes, currents: Any
) -> tuple[Point, Mask]:
    """`transport`, compiled once for all who call it with a group."""
    return transport(m, first, last, origin, point, weight, currents)


@kernel
def _cross_gap(
    m: Arrays, plane: Any, origin: int, particles: Coordinates, crossed: Mask, weight: Lanes, currents: Any
) -> tuple[Coordinates, Mask]:
    """Particles have been stepped through a gap as if it were empty. Take them through its elements instead."""
    now, z = (m.state.step + 1 - origin) * m.setup.step, particles[2]
    point = at_plane(m, add_potential(m, particles, -1.0), now, plane.start)
    point, gone = transport_group(m, plane.first, plane.last, origin, point, where(crossed, weight, 0.0), currents)
    if not plane.acts:
        return particles, crossed & ~crossed
    # z is kept, so that no particle falls behind the plane and crosses it again.
    uz = sqrt(uz_squared(point))
    x, y, _, ux, uy, uz = coast(m, (point[0], point[1], z, point[3], point[4], uz), (z - plane.end) / uz)
    new, passed = add_potential(m, (x, y, z, ux, uy, uz), 1.0), crossed & ~gone
    x, y = where(passed, new[0], particles[0]), where(passed, new[1], particles[1])
    ux, uy = where(passed, new[3], particles[3]), where(passed, new[4], particles[4])
    return (x, y, z, ux, uy, where(passed, new[5], particles[5])), crossed & gone


@kernel
def _cross_planes(
    m: Arrays, place: int, first: int, start: Lanes, particles: Coordinates, weight: Lanes, report: Any
) -> Coordinates:
    currents = report + STEP_CURRENTS
    for index in near(m, PLANES):
        plane, at, end = m.planes[m.spans[index].item], m.spans[index].start, particles[2]
        forwards, backwards = (start < at) & (end >= at), (start >= at) & (end < at)
        if plane.kind == GAP_PLANE:
            if plane.end > m.bunches[place].entered and some(forwards):
                particles, gone = _cross_gap(m, plane, m.bunches[place].origin, particles, forwards, weight, currents)
                if some(gone):
                    rows, stride = group_at(m, place, first)
                    rows[ID_ROW * stride], report[HAS_LOSSES] = where(gone, LOST_ID, rows[ID_ROW * stride]), 1.0
        elif some(forwards | backwards):
            signed = where(forwards, weight, where(backwards, -weight, 0.0))
            time = where(forwards | backwards, (at - start) / (end - start), 0.0) * m.setup.step
            count_current(m, m.elements[plane.first], m.state.step, time, signed, currents)
    return particles


@inline
def _load_block(m: Arrays, place: int, first: int) -> Block:
    """The block that starts with that particle. The spans near it are noted, and the next block is requested."""
    bunch = m.bunches[place]
    block, charge = (m.block, min(GROUPS, (bunch.count - first + WIDTH - 1) // WIDTH)), bunch.charge
    (stored, stride), rear, front = group_at(m, place, first), spread(inf), spread(-inf)
    is_followed = first + GROUPS * WIDTH < bunch.count
    for group in groups(block):
        rows, particles = rows_of(block, group), read_six(stored + group, stride)
        set_coordinates(rows, particles)
        rows[CHARGE] = charge * stored[WEIGHT_ROW * stride + group]
        rear, front = smaller(particles[Z], rear), larger(particles[Z], front)
        if is_followed:
            request_group(stored + (GROUPS + group), stride)
    find_near_between(m, place, m.legs[bunch.leg].section, lowest(rear), highest(front))
    return block


@kernel
def push_bunch(m: Arrays, place: int, report: Any) -> None:
    """Advance this rank's particles of a bunch, and fill in the bunch's report in the step's message."""
    leg = m.legs[m.bunches[place].leg]
    for item in range(STEP_CURRENTS + 2 * m.setup.probes):
        report[item] = 0.0
    for first in range(0, m.bunches[place].count, GROUPS * WIDTH):
        block = _load_block(m, place, first)
        # The half kicks that end one step and begin the next are merged, as the half rotations are.
        kick_block_by_space_charge(m, block, 1.0)
        couple(m, block)
        if len(near(m, PLANES)):
            for group in groups(block):
                rows, own = rows_of(block, group), first + group * WIDTH
                before, weight = load_group(m, place, own)
                set_coordinates(rows, _cross_planes(m, place, own, before[Z], get_coordinates(rows), weight, report))
        if len(near(m, PHI)):
            deposit_charge(m, block)
        stored, stride = group_at(m, place, first)
        for group in groups(block):
            particles = get_coordinates(rows_of(block, group))
            write_six(stored + group, stride, particles)
            if some(is_lost(m, leg, particles)):
                report[HAS_LOSSES] = 1.0
            if some(particles[Z] < leg.finish):
                report[STILL_INSIDE] = 1.0
