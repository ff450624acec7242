"""The two ways to give a particle, and the free flight that turns one into the other.

`Coordinates` are (x, y, z, u_x, u_y, u_z) at one instant, which is what a step needs. A `Point` is
(x, y, t, u_x, u_y, γ − 1) at one plane, which is what an element or a passage map needs; t counts from the bunch's
origin. Momenta are mechanical here. Every function serves one particle or a group.
"""

from math import pi
from typing import Any, TypeAlias

from scipy.constants import c

from sympim_mpi.kernel.angles import cosine_and_sine
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import sqrt
from sympim_mpi.kernel.layout import Arrays
from sympim_mpi.kernel.thick.block import Coordinates

Point: TypeAlias = tuple[Any, Any, Any, Any, Any, Any]


@kernel
def helix(m: Arrays, solenoid: float, x: Any, y: Any, ux: Any, uy: Any, path: Any) -> tuple[Any, Any, Any, Any]:
    """x, y, u_x and u_y after path = c Δt/γ in a uniform field along z, with solenoid = qB/2mc."""
    cosine, sine = cosine_and_sine(m, path * (solenoid / (2.0 * pi)))
    # The chord has the direction that the momentum has halfway.
    ux, uy, chord = cosine * ux + sine * uy, cosine * uy - sine * ux, sine * (1.0 / solenoid)
    return x + chord * ux, y + chord * uy, cosine * ux + sine * uy, cosine * uy - sine * ux


@inline
def fly(m: Arrays, x: Any, y: Any, ux: Any, uy: Any, path: Any) -> tuple[Any, Any, Any, Any]:
    """The same where there is no cavity and no element: on a straight line, unless the run has a solenoid_field."""
    if m.setup.solenoid == 0.0:
        return x + path * ux, y + path * uy, ux, uy
    return helix(m, m.setup.solenoid, x, y, ux, uy, path)


@inline
def coast(m: Arrays, particles: Coordinates, path: Any) -> Coordinates:
    x, y, z, ux, uy, uz = particles
    x, y, ux, uy = fly(m, x, y, ux, uy, path)
    return x, y, z + path * uz, ux, uy, uz


@inline
def add_solenoid(m: Arrays, particles: Coordinates, sign: float) -> Coordinates:
    """Outside the cavities: canonical momenta from mechanical ones with a sign of +1, and the reverse with −1."""
    x, y, z, ux, uy, uz = particles
    return x, y, z, ux - sign * m.setup.solenoid * y, uy + sign * m.setup.solenoid * x, uz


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
def at_plane(m: Arrays, particles: Coordinates, now: float, plane: float) -> Point:
    """Where particles with these coordinates at the time `now` would fly through the plane at that z."""
    x, y, z, ux, uy, uz = particles
    path, kinetic = (plane - z) / uz, kinetic_of(ux, uy, uz)
    x, y, ux, uy = fly(m, x, y, ux, uy, path)
    return x, y, now + path * (1.0 + kinetic) * (1.0 / c), ux, uy, kinetic


@inline
def at_instant(m: Arrays, point: Point, plane: float, now: float) -> Coordinates:
    """The inverse of `at_plane`."""
    x, y, time, ux, uy, kinetic = point
    uz, path = sqrt(uz_squared(point)), c * (now - time) / (1.0 + kinetic)
    x, y, ux, uy = fly(m, x, y, ux, uy, path)
    return x, y, plane + path * uz, ux, uy, uz
