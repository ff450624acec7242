"""One step of one bunch: the maps, then the walls, thin matrices and probes that its particles have met."""

from math import cos, pi, sin
from typing import Any

from sympim_mpi.kernel.bases import cosine, sinc
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, some, sqrt, total, where
from sympim_mpi.kernel.field import deposit_charge, near, within
from sympim_mpi.kernel.field_layout import APERTURES, PHI, PLANES, WIDTH
from sympim_mpi.kernel.layout import LOSS_FLAG, Arrays
from sympim_mpi.kernel.modes import turns_after
from sympim_mpi.kernel.pool import load_group, request_group, store_group
from sympim_mpi.kernel.spans import find_near
from sympim_mpi.kernel.step import Coordinates, add_potential, couple, kick_by_space_charge


@inline
def is_lost(m: Arrays, phase: Coordinates) -> Mask:
    """Beyond a side wall, or out of the entrance again."""
    x, y, z, _, _, uz = phase
    lost = (z < m.setup.entrance) & (uz < 0.0)
    for index in near(m, APERTURES):
        cavity = m.cavities[index - m.span_starts[APERTURES]]
        dx, dy = x - cavity.x, y - cavity.y
        if cavity.round:
            outside = dx * dx + dy * dy >= cavity.half_width**2
        else:
            outside = (abs(dx) >= cavity.half_width) | (abs(dy) >= cavity.half_height)
        lost = lost | (outside & within(m.spans[index], z))
    return lost


@inline
def _row_times(row: Any, x: Lanes, slope_x: Lanes, y: Lanes, slope_y: Lanes) -> Lanes:
    return row[0] * x + row[1] * slope_x + row[2] * y + row[3] * slope_y


@kernel
def _apply_matrix(m: Arrays, plane: Any, phase: Coordinates, crossed: Mask) -> Coordinates:
    """Drift back to the plane, change positions and slopes at constant energy, and drift forward again."""
    x, y, z, ux, uy, uz = add_potential(m, phase, -1.0)
    momentum = sqrt(ux * ux + uy * uy + uz * uz)
    beyond = z - plane.position
    at_plane = x - beyond * ux / uz, ux / uz, y - beyond * uy / uz, uy / uz
    matrix = m.matrices + plane.matrix
    slope_x, slope_y = _row_times(matrix + 4, *at_plane), _row_times(matrix + 12, *at_plane)
    uz = momentum / sqrt(1.0 + slope_x * slope_x + slope_y * slope_y)
    x = _row_times(matrix, *at_plane) + beyond * slope_x
    y = _row_times(matrix + 8, *at_plane) + beyond * slope_y
    # z is kept, so that no particle falls behind the plane and crosses it again.
    new = add_potential(m, (x, y, z, uz * slope_x, uz * slope_y, uz), 1.0)
    return (
        where(crossed, new[0], phase[0]),
        where(crossed, new[1], phase[1]),
        z,
        where(crossed, new[3], phase[3]),
        where(crossed, new[4], phase[4]),
        where(crossed, new[5], phase[5]),
    )


@kernel
def _cross_planes(m: Arrays, start: Lanes, phase: Coordinates, weight: Lanes, currents: Any) -> Coordinates:
    for index in near(m, PLANES):
        plane, at, end = m.planes[index - m.span_starts[PLANES]], m.spans[index].start, phase[2]
        forwards, backwards = (start < at) & (end >= at), (start >= at) & (end < at)
        if plane.probe < 0:
            if some(forwards):
                phase = _apply_matrix(m, plane, phase, forwards)
        elif some(forwards | backwards):
            # Σ ± w e^{−iωt} at the times of crossing, which lie within half a step of the epoch's tick.
            signed = where(forwards, weight, where(backwards, -weight, 0.0))
            fraction = where(forwards | backwards, (at - start) / (end - start) - 0.5, 0.0)
            angle = plane.omega * m.setup.step * fraction
            middle = 2.0 * pi * turns_after(m.work.tick, plane.turns, plane.turns_low)
            current = complex(total(signed * cosine(m, angle)), -total(signed * angle * sinc(m, angle)))
            current *= complex(cos(middle), -sin(middle))
            currents[2 * plane.probe] += current.real
            currents[2 * plane.probe + 1] += current.imag
    return phase


@kernel
def push_bunch(m: Arrays, place: int, news: Any) -> None:
    """Advance this rank's particles of a bunch. `news` gets whether any is still inside, then probe currents."""
    bunch = m.bunches[place]
    for item in range(1 + 2 * m.setup.probes):
        news[item] = 0.0
    for first in range(0, bunch.count, WIDTH):
        if first + 2 * WIDTH < bunch.count:
            request_group(m, place, first + 2 * WIDTH)
        phase, weight = load_group(m, place, first)
        start, charge = phase[2], bunch.charge * weight
        find_near(m, place, start)
        # The half kicks that end one step and begin the next are merged, as the half rotations are.
        phase = kick_by_space_charge(m, phase, 1.0)
        phase = couple(m, phase, charge)
        if len(near(m, PLANES)):
            phase = _cross_planes(m, start, phase, weight, news + 1)
        if len(near(m, PHI)):
            deposit_charge(m, phase[0], phase[1], phase[2], charge)
        store_group(m, place, first, phase)
        if some(is_lost(m, phase)):
            m.message[LOSS_FLAG] = 1.0
        if some(phase[2] < m.setup.finish):
            news[0] = 1.0
