"""One step of one bunch in a section: the step itself, then the planes and walls that its particles have met."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, some, sqrt, where
from sympim_mpi.kernel.elements import count_current, transport
from sympim_mpi.kernel.field import deposit_charge, near
from sympim_mpi.kernel.field_layout import PHI, PLANES, WIDTH
from sympim_mpi.kernel.layout import GAP_PLANE, HAS_LOSSES, STEP_CURRENTS, STILL_INSIDE, Arrays
from sympim_mpi.kernel.losses import is_lost
from sympim_mpi.kernel.points import Point, at_plane, coast, uz_squared
from sympim_mpi.kernel.pool import ID_ROW, LOST_ID, group_at, load_group, request_group, write_six
from sympim_mpi.kernel.spans import find_near
from sympim_mpi.kernel.step import Coordinates, add_potential, couple, kick_by_space_charge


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


@kernel
def push_bunch(m: Arrays, place: int, report: Any) -> None:
    """Advance this rank's particles of a bunch, and fill in the bunch's report in the step's message."""
    bunch = m.bunches[place]
    leg = m.legs[bunch.leg]
    for item in range(STEP_CURRENTS + 2 * m.setup.probes):
        report[item] = 0.0
    for first in range(0, bunch.count, WIDTH):
        if first + 2 * WIDTH < bunch.count:
            request_group(m, place, first + 2 * WIDTH)
        particles, weight = load_group(m, place, first)
        start, charge = particles[2], bunch.charge * weight
        find_near(m, place, leg.section, start)
        # The half kicks that end one step and begin the next are merged, as the half rotations are.
        particles = kick_by_space_charge(m, particles, 1.0)
        particles = couple(m, particles, charge)
        if len(near(m, PLANES)):
            particles = _cross_planes(m, place, first, start, particles, weight, report)
        if len(near(m, PHI)):
            deposit_charge(m, particles[0], particles[1], particles[2], charge)
        rows, stride = group_at(m, place, first)
        write_six(rows, stride, particles)
        if some(is_lost(m, leg, particles)):
            report[HAS_LOSSES] = 1.0
        if some(particles[2] < leg.finish):
            report[STILL_INSIDE] = 1.0
