"""A mesh of curved triangles inside a wall."""

from cmath import phase
from itertools import compress
from math import pi
from typing import Any

import ngsolve
from netgen import occ
from netgen.meshing import NgException

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.geometry import Segment, Wall, stretched

CORNER_SIZE = 2e-3  # of the elements at a sharp corner, over the bore or the usual size if that is less
AXIS_SIZE = 0.7  # of the elements on the axis, over the bore, since the beam's field is read from those
GRADING = 0.6  # how fast the size may grow away from small elements
ELEMENTS_PER_RADIAN = 1.5  # along a curved wall


def make_mesh(wall: Wall, size: float, unit: float, order: int) -> Any:
    """Triangles no larger than `size`, whose sides follow the wall to that order. Coordinates count in `unit`.

    The boundaries are named "wall", "axis" and "magnetic".
    """
    face = _face(wall, size, unit)
    try:
        flat = occ.OCCGeometry(face, dim=2).GenerateMesh(
            maxh=size / unit, grading=GRADING, curvaturesafety=ELEMENTS_PER_RADIAN
        )
        mesh = ngsolve.Mesh(flat)
        mesh.Curve(order)
        # A mesh with a hole or a fold would give wrong modes without any other sign.
        sound = abs(ngsolve.Integrate(1, mesh) * unit**2 / wall.area - 1) < 5e-3
    except NgException:
        sound = False
    if not sound:
        raise InputError(
            "no mesh could be made inside the wall. Look for a gap, a spike or a piece that is far smaller than "
            "the rest, and remove it."
        )
    return mesh


def _face(wall: Wall, size: float, unit: float) -> Any:
    """The region to mesh, with its boundaries named, and with small elements asked for where they are needed."""
    closed = [*wall.segments, Segment(complex(wall.z_end), complex(wall.z_start))]
    face = occ.Face(occ.Wire([_edge(segment, unit) for segment in closed]).Reversed())
    face.edges.name = "wall"
    axis = face.edges.Min(occ.Y)
    axis.name = "axis"
    axis.maxh = min(size, AXIS_SIZE * wall.bore) / unit
    for disc in compress((wall.segments[0], wall.segments[-1]), wall.magnetic):
        middle = (disc.start + disc.end) / 2 / unit
        min(face.edges, key=lambda edge: abs(complex(edge.center.x, edge.center.y) - middle)).name = "magnetic"
    corners = [corner / unit for corner in wall.sharp_corners]
    for vertex in face.vertices if corners else ():
        if min(abs(complex(vertex.p.x, vertex.p.y) - corner) for corner in corners) < 1e-6:
            vertex.maxh = CORNER_SIZE * min(size, wall.bore) / unit
    return face


def _edge(segment: Segment, unit: float) -> Any:
    def point(place: complex) -> Any:
        return occ.gp_Pnt2d(place.real / unit, place.imag / unit)

    if not segment.sweep:
        return occ.Segment(point(segment.start), point(segment.end)).Edge()
    # The library's ellipses run anticlockwise, from their major axis.
    anticlockwise = segment if segment.sweep > 0 else segment.reversed()
    centre, arm = anticlockwise.circle()
    upright = segment.aspect > 1
    frame = occ.gp_Ax2d(point(stretched(centre, segment.aspect)), occ.gp_Dir2d(int(not upright), int(upright)))
    minor, major = sorted((abs(arm) / unit, abs(arm) * segment.aspect / unit))
    first = (phase(arm) - upright * pi / 2) % (2 * pi)
    edge = occ.Ellipse(frame, major, minor).Trim(first, first + anticlockwise.sweep).Edge()
    return edge if segment.sweep > 0 else edge.Reversed()
