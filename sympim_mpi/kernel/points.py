"""The two ways to give a particle, and the free flight that turns one into the other.

`Coordinates` are (x, y, z, u_x, u_y, u_z) at one instant, which is what a step needs. A `Point` is
(x, y, t, u_x, u_y, γ − 1) at one plane, which is what an element or a passage map needs; t counts from the bunch's
origin. Momenta are mechanical here. `solenoid` is qB/2mc of the uniform field along z, or 0.
"""

from math import pi
from typing import Any, TypeAlias

from scipy.constants import c

from sympim_mpi.kernel.angles import cosine_and_sine
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import sqrt
from sympim_mpi.kernel.thick.block import Coordinates

Point: TypeAlias = tuple[Any, Any, Any, Any, Any, Any]
TIME, KINETIC = 2, 5  # in a point


@kernel
def helix(solenoid: float, x: Any, y: Any, ux: Any, uy: Any, path: Any) -> tuple[Any, Any, Any, Any]:
    """x, y, u_x and u_y after path = c Δt/γ in a uniform field along z, with solenoid = qB/2mc."""
    cosine, sine = cosine_and_sine(path * (solenoid / (2.0 * pi)))
    # The chord has the direction that the momentum has halfway.
    ux, uy = cosine * ux + sine * uy, cosine * uy - sine * ux
    chord = sine * (1.0 / solenoid)
    return x + chord * ux, y + chord * uy, cosine * ux + sine * uy, cosine * uy - sine * ux


@inline
def fly(solenoid: float, x: Any, y: Any, ux: Any, uy: Any, path: Any) -> tuple[Any, Any, Any, Any]:
    """The same where there is no cavity and no element: on a straight line, unless the run has a solenoid_field."""
    if solenoid == 0.0:
        return x + path * ux, y + path * uy, ux, uy
    return helix(solenoid, x, y, ux, uy, path)


@inline
def coast(solenoid: float, particles: Coordinates, path: Any) -> Coordinates:
    x, y, z, ux, uy, uz = particles
    x, y, ux, uy = fly(solenoid, x, y, ux, uy, path)
    return x, y, z + path * uz, ux, uy, uz


@inline
def add_solenoid(solenoid: float, particles: Coordinates, sign: float) -> Coordinates:
    """Outside the cavities: canonical momenta from mechanical ones with a sign of +1, and the reverse with −1."""
    x, y, z, ux, uy, uz = particles
    return x, y, z, ux - sign * solenoid * y, uy + sign * solenoid * x, uz


@inline
def kinetic_of(ux: Any, uy: Any, uz: Any) -> Any:
    """γ − 1, with no loss of digits for slow particles."""
    square = ux * ux + uy * uy + uz * uz
    return square / (1.0 + sqrt(1.0 + square))


@inline
def uz_squared(point: Point) -> Any:
    _, _, _, ux, uy, kinetic = point
    return kinetic * (kinetic + 2.0) - ux * ux - uy * uy


@inline
def at_plane(solenoid: float, particles: Coordinates, now: float, plane: float) -> Point:
    """Where particles with these coordinates at the time `now` would fly through the plane at that z."""
    x, y, z, ux, uy, uz = particles
    path = (plane - z) / uz
    kinetic = kinetic_of(ux, uy, uz)
    x, y, ux, uy = fly(solenoid, x, y, ux, uy, path)
    return x, y, now + path * (1.0 + kinetic) * (1.0 / c), ux, uy, kinetic


@inline
def at_instant(solenoid: float, point: Point, plane: float, now: float) -> Coordinates:
    """The inverse of `at_plane`."""
    x, y, time, ux, uy, kinetic = point
    uz = sqrt(uz_squared(point))
    path = c * (now - time) / (1.0 + kinetic)
    x, y, ux, uy = fly(solenoid, x, y, ux, uy, path)
    return x, y, plane + path * uz, ux, uy, uz


@inline
def row_times(row: Any, vector: Point) -> Any:
    """Six numbers times six groups."""
    first = row[0] * vector[0] + row[1] * vector[1] + row[2] * vector[2]
    return first + (row[3] * vector[3] + row[4] * vector[4] + row[5] * vector[5])


@inline
def matrix_times(rows: Any, vector: Point) -> Point:
    return (
        row_times(rows, vector), row_times(rows + 6, vector), row_times(rows + 12, vector),
        row_times(rows + 18, vector), row_times(rows + 24, vector), row_times(rows + 30, vector),
    )  # fmt: skip


@inline
def uncoupled_entries(rows: Any, scale: float) -> tuple[Point, Point]:
    """Of a matrix that mixes only x with u_x, y with u_y, and t with γ: its factors on x, y, t, and on the others."""
    return (
        (scale * rows[0], scale * rows[7], scale * rows[14], scale * rows[18], scale * rows[25], scale * rows[32]),
        (scale * rows[3], scale * rows[10], scale * rows[17], scale * rows[21], scale * rows[28], scale * rows[35]),
    )


@inline
def add_uncoupled(point: Point, entries: tuple[Point, Point], vector: Point) -> Point:
    """The point plus that matrix times a vector."""
    (a, b), (x, y, time, ux, uy, kinetic) = entries, vector
    return (
        point[0] + a[0] * x + b[0] * ux, point[1] + a[1] * y + b[1] * uy, point[2] + a[2] * time + b[2] * kinetic,
        point[3] + a[3] * x + b[3] * ux, point[4] + a[4] * y + b[4] * uy, point[5] + a[5] * time + b[5] * kinetic,
    )  # fmt: skip


@inline
def added(a: Point, b: Any) -> Point:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3], a[4] + b[4], a[5] + b[5]


@inline
def subtracted(a: Point, b: Any) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3], a[4] - b[4], a[5] - b[5]


@inline
def weighted_sum(a: Point, weight: Any, b: Point) -> Point:
    """a + weight × b."""
    return added(a, (weight * b[0], weight * b[1], weight * b[2], weight * b[3], weight * b[4], weight * b[5]))
