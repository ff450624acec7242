"""One step of one bunch in a section: the step itself, then the planes and walls that its particles have met."""

from math import inf
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Mask, highest, larger, lowest, smaller, some, spread, sqrt, where
from sympim_mpi.kernel.compiler.native import prefetch
from sympim_mpi.kernel.elements import count_current, lose_stopped, transport
from sympim_mpi.kernel.layout import GAP_PLANE, ID_ROW, WEIGHT_ROW, BeamArrays, RouteArrays
from sympim_mpi.kernel.parcels import (
    Parcel,
    coordinates_in,
    ids,
    mark_as_lost,
    parcel_in_tray,
    parcel_of,
    points,
    set_coordinates_in,
    set_points,
    weights,
)
from sympim_mpi.kernel.points import at_plane, coast, uz_squared
from sympim_mpi.kernel.thick.block import Block, Coordinates, get_coordinates, groups, rows_of, set_coordinates
from sympim_mpi.kernel.thick.field import deposit_charge, near
from sympim_mpi.kernel.thick.layout import CHARGE, GROUPS, PLANES, STATIC, FieldArrays, Z
from sympim_mpi.kernel.thick.spans import find_near_between
from sympim_mpi.kernel.thick.step import add_potential, couple, kick_block_by_space_charge
from sympim_mpi.kernel.thick.walls import is_lost


@inline
def _cross_gap(
    fields: FieldArrays, route: RouteArrays, tray: Parcel, plane: Any, now: float, particles: Coordinates, crossed: Mask
) -> tuple[Coordinates, Mask]:
    """Particles have been stepped through a gap as if it were empty. Take them through its elements instead.

    The tray has their weights. Also returns which of them were lost.
    """
    solenoid = fields.constants.solenoid
    set_points(tray, 0, at_plane(solenoid, add_potential(fields, particles, -1.0), now, plane.start))
    tray.rows[ID_ROW] = spread(0.0)
    transport(route, plane.first, plane.last, tray)
    lose_stopped(tray)
    if not plane.acts:
        return particles, crossed & ~crossed
    point, gone = points(tray, 0), ids(tray, 0) < 0.0
    # z is kept, so that no particle falls behind the plane and crosses it again.
    z, uz = particles[Z], sqrt(uz_squared(point))
    x, y, _, ux, uy, uz = coast(solenoid, (point[0], point[1], z, point[3], point[4], uz), (z - plane.end) / uz)
    x, y, z, ux, uy, uz = add_potential(fields, (x, y, z, ux, uy, uz), 1.0)
    passed = crossed & ~gone
    x, y = where(passed, x, particles[0]), where(passed, y, particles[1])
    ux, uy, uz = where(passed, ux, particles[3]), where(passed, uy, particles[4]), where(passed, uz, particles[5])
    return (x, y, z, ux, uy, uz), crossed & gone


@kernel
def _cross_planes(
    fields: FieldArrays, route: RouteArrays, beam: BeamArrays, bunch: Any, group: int, step: int, rows: Any, report: Any
) -> None:
    """For one group, which the pool still has as it was before the step, and those rows of a block as it is now."""
    parcel, tray, particles = parcel_of(beam, bunch), parcel_in_tray(beam), get_coordinates(rows)
    start, end, weight = coordinates_in(parcel, group)[Z], particles[Z], weights(parcel, group)
    for index in near(fields, PLANES):
        plane, at = route.planes[fields.spans[index].item], fields.spans[index].start
        forwards, backwards = (start < at) & (end >= at), (start >= at) & (end < at)
        if plane.kind == GAP_PLANE:
            if plane.end > bunch.entered and some(forwards):
                tray.rows[WEIGHT_ROW] = where(forwards, weight, 0.0)
                tray.label.origin = spread(bunch.origin)
                now = (step + 1 - bunch.origin) * fields.constants.step
                particles, gone = _cross_gap(fields, route, tray, plane, now, particles, forwards)
                if some(gone):
                    mark_as_lost(parcel, group, gone)
                    report.has_losses = 1.0
        elif some(forwards | backwards):
            signed = where(forwards, weight, where(backwards, -weight, 0.0))
            time = where(forwards | backwards, (at - start) / (end - start), 0.0) * fields.constants.step
            count_current(route, route.elements[plane.first], spread(step), time, signed, tray.currents)
    set_coordinates(rows, particles)


@inline
def _load_block(fields: FieldArrays, bunch: Any, section: int, parcel: Parcel, first: int) -> Block:
    """The block that starts with that group. The spans near it are noted, and the next block is fetched meanwhile."""
    block = fields.block, min(GROUPS, parcel.groups - first)
    rear, front = spread(inf), spread(-inf)
    for group in groups(block):
        rows, particles = rows_of(block, group), coordinates_in(parcel, first + group)
        set_coordinates(rows, particles)
        rows[CHARGE] = bunch.charge * weights(parcel, first + group)
        rear, front = smaller(particles[Z], rear), larger(particles[Z], front)
        if first + GROUPS < parcel.groups:
            for row in range(WEIGHT_ROW + 1):
                prefetch(parcel.rows + (row * parcel.stride + first + GROUPS + group))
    find_near_between(fields, bunch.place, section, lowest(rear), highest(front))
    return block


@kernel
def push_bunch(fields: FieldArrays, route: RouteArrays, beam: BeamArrays, bunch: Any, step: int, report: Any) -> None:
    """Advance this rank's particles of a bunch from that step, and add to its report and to the label's currents."""
    leg, parcel = route.legs[bunch.leg], parcel_of(beam, bunch)
    for first in range(0, parcel.groups, GROUPS):
        block = _load_block(fields, bunch, leg.section, parcel, first)
        # The half kicks that end one step and begin the next are merged, as the half rotations are.
        kick_block_by_space_charge(fields, block, 1.0)
        couple(fields, block)
        if len(near(fields, PLANES)):
            for group in groups(block):
                _cross_planes(fields, route, beam, bunch, first + group, step, rows_of(block, group), report)
        if len(near(fields, STATIC)):
            deposit_charge(fields, block)
        for group in groups(block):
            particles = get_coordinates(rows_of(block, group))
            set_coordinates_in(parcel, first + group, particles)
            lost = is_lost(fields, leg, particles)
            if some(lost):
                report.has_losses = 1.0
            if some(particles[Z] < leg.finish):
                report.still_inside = 1.0
            if some((particles[Z] >= leg.merge) & ~lost):
                report.has_merged = 1.0
