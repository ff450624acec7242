"""A parcel is what elements and stops work on: some groups of particles, and a label that says whose they are.

Its lanes hold either the particles of one bunch, or eight rigid bunches side by side. The label has a value for each
lane, so the same code serves both.
"""

from math import inf
from typing import Any, NamedTuple

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, spread, total, where
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.compiler.views import lanes_at
from sympim_mpi.kernel.layout import ID_ROW, LABEL, WEIGHT_ROW, BeamArrays
from sympim_mpi.kernel.points import Point
from sympim_mpi.kernel.pool import LOST_ID, read_six, write_six
from sympim_mpi.kernel.records import WIDTH, numbers_in

LABEL_SIZE = numbers_in(LABEL)


class Parcel(NamedTuple):
    rows: Any  # of its first group
    stride: int  # from one row to the next
    groups: int
    label: Any  # a LABEL
    currents: Any  # Σ weight × exp(−iωt) at each probe, real and imaginary


@inline
def parcel_of(beam: BeamArrays, bunch: Any) -> Parcel:
    """This rank's part of a bunch."""
    rows, groups = as_lanes(beam.particles + bunch.first), (bunch.count + WIDTH - 1) // WIDTH
    return Parcel(rows, beam.pool.stride // WIDTH, groups, lanes_at(beam.label, LABEL), beam.label + LABEL_SIZE)


@inline
def parcel_in_tray(beam: BeamArrays) -> Parcel:
    """One group that has been taken out of the pool."""
    return Parcel(beam.tray, 1, 1, lanes_at(beam.label, LABEL), beam.label + LABEL_SIZE)


@inline
def part_of(parcel: Parcel, first: int, groups: int) -> Parcel:
    """Up to that many of its groups."""
    return Parcel(parcel.rows + first, parcel.stride, min(groups, parcel.groups - first), parcel.label, parcel.currents)


@inline
def points(parcel: Parcel, group: int) -> Point:
    return read_six(parcel.rows + group, parcel.stride)


@inline
def set_points(parcel: Parcel, group: int, point: Point) -> None:
    write_six(parcel.rows + group, parcel.stride, point)


# In a section, and while a bunch waits for one, the same six rows hold x, y, z and the canonical momenta at one time.
coordinates_in, set_coordinates_in = points, set_points


@inline
def weights(parcel: Parcel, group: int) -> Lanes:
    return parcel.rows[WEIGHT_ROW * parcel.stride + group]


@inline
def ids(parcel: Parcel, group: int) -> Lanes:
    return parcel.rows[ID_ROW * parcel.stride + group]


@inline
def mark_as_lost(parcel: Parcel, group: int, lost: Mask) -> None:
    parcel.rows[ID_ROW * parcel.stride + group] = where(lost, LOST_ID, ids(parcel, group))


@inline
def over_the_bunch(beam: BeamArrays, sums: Point) -> Point:
    """In each lane, the sums over all lanes that hold the same bunch."""
    if beam.pool.are_rigid:
        return sums
    a, b, c, d, e, f = sums
    return spread(total(a)), spread(total(b)), spread(total(c)), spread(total(d)), spread(total(e)), spread(total(f))


@kernel
def begin_report(beam: BeamArrays) -> None:
    """Empty the label's sums."""
    label, zero = lanes_at(beam.label, LABEL), spread(0.0)
    label.first_arrival, label.last_arrival = spread(inf), spread(-inf)
    label.kinetic = label.radiated = label.to_wakes = label.given = zero
    label.lost = label.lost_kinetic = label.lost_ux = label.lost_uy = zero
    for item in range(2 * beam.constants.probes):
        beam.label[LABEL_SIZE + item] = zero


@inline
def report_losses(label: Any, weight: Lanes, ux: Lanes, uy: Lanes, kinetic: Lanes) -> None:
    """The weight is 0 in the lanes that are not lost."""
    label.lost = spread(1.0)  # they are counted when they are taken out
    label.lost_kinetic += weight * kinetic
    label.lost_ux += weight * ux
    label.lost_uy += weight * uy
