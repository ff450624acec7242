"""The wall of a cavity of elliptical cells between two beam pipes."""

from math import atan2, cos, hypot, pi, sin
from typing import NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.geometry import METAL_ENDS, Ends, Segment, Wall, checked_wall

_TOUCHING = 1e-6  # of the half length: ellipses that overlap by less are joined where they touch


class HalfCellShape(NamedTuple):
    """The wall from an iris to an equator: two ellipses and their common tangent. Lengths are in m."""

    half_length: float
    iris_radius: float
    equator_radius: float
    iris_axes: tuple[float, float]  # half axes, in z and in r
    equator_axes: tuple[float, float]

    def segments(self) -> list[Segment]:
        """From the iris, at z = 0, to the equator."""
        if self.equator_radius <= self.iris_radius:
            raise InputError(
                f"equator_radius, {self.equator_radius:.6g} m, must exceed iris_radius, {self.iris_radius:.6g} m"
            )
        a, b = self.iris_axes
        big_a, big_b = self.equator_axes
        iris = complex(0, self.iris_radius + b)  # the centres of the ellipses
        equator = complex(self.half_length, self.equator_radius - big_b)

        slope, has_line = self._common_tangent(iris, equator)
        # How far each ellipse turns until it has that slope.
        small = atan2(a * sin(slope), b * cos(slope))
        big = atan2(big_a * sin(slope), big_b * cos(slope))
        leaves = iris + complex(a * sin(small), -b * cos(small))
        arrives = equator + complex(-big_a * sin(big), big_b * cos(big)) if has_line else leaves
        return [
            Segment(complex(0, self.iris_radius), leaves, small, b / a),
            Segment(leaves, arrives),
            Segment(arrives, complex(self.half_length, self.equator_radius), -big, big_b / big_a),
        ]

    def _common_tangent(self, iris: complex, equator: complex) -> tuple[float, bool]:
        """Its angle to the axis, and whether it has any length, for ellipses with those centres."""
        from scipy.optimize import brentq, minimize_scalar

        a, b = self.iris_axes
        big_a, big_b = self.equator_axes

        def gap(slope: float) -> float:
            """The width of the widest strip, at that angle to the axis, that fits between the ellipses."""
            s, c = sin(slope), cos(slope)
            return (
                (iris - equator).imag * c
                - (iris - equator).real * s
                - hypot(a * s, b * c)
                - hypot(big_a * s, big_b * c)
            )

        tried = np.linspace(0, pi, 361)
        best = 1 + int(np.argmax([gap(slope) for slope in tried[1:-1]]))
        bounds = tried[best - 1], tried[best + 1]
        slope = minimize_scalar(lambda slope: -gap(slope), bounds=bounds, options={"xatol": 1e-12}).x
        if gap(slope) < -_TOUCHING * self.half_length:
            raise InputError(
                f"the two ellipses overlap by {-gap(slope):.3g} m, so they have no common tangent; make iris_axes "
                "or equator_axes smaller, or half_length larger"
            )
        if has_line := gap(slope) > 0:
            slope = brentq(gap, 0, slope, xtol=1e-15)
        return slope, has_line


class EllipticalCavity(NamedTuple):
    cells: int
    pipe_length: float  # m, at each end
    mid_cell: HalfCellShape
    first_cell: HalfCellShape  # the half cell at the entrance
    last_cell: HalfCellShape
    ends: Ends = METAL_ENDS

    def wall(self, equator_shift: float = 0.0) -> Wall:
        """The wall from z = 0, with every equator moved outwards by that many metres."""
        halves = [self.first_cell, *[self.mid_cell] * (2 * self.cells - 2), self.last_cell]
        shapes = {
            half: half._replace(equator_radius=half.equator_radius + equator_shift).segments() for half in set(halves)
        }
        segments: list[Segment] = []
        names = ["the entrance"]

        def line_to(end: complex, name: str) -> None:
            segments.append(Segment(segments[-1].end if segments else 0j, end))
            names.append(name)

        z = self.pipe_length
        line_to(complex(0, self.first_cell.iris_radius), "the first pipe")
        for number, half in enumerate(halves):
            if number % 2:
                pieces = [_moved(piece, z + half.half_length, -1).reversed() for piece in reversed(shapes[half])]
            else:
                pieces = [_moved(piece, z, 1) for piece in shapes[half]]
            points = ["the iris", "the end of the iris's ellipse", "the end of the equator's ellipse", "the equator"]
            start, *others = (f"{point} of half cell {number + 1}" for point in points[:: -1 if number % 2 else 1])
            line_to(pieces[0].start, start)  # the pipe, or the step between two unequal equators
            segments += pieces
            names += others
            z += half.half_length
        line_to(complex(z + self.pipe_length, self.last_cell.iris_radius), "the last pipe")
        line_to(complex(z + self.pipe_length, 0), "the exit")
        return checked_wall(segments, names).with_ends(self.ends)


def _moved(segment: Segment, z: float, sign: int) -> Segment:
    """With its z = 0 at that z, and mirrored if the sign is negative."""
    start, end = (complex(z + sign * point.real, point.imag) for point in (segment.start, segment.end))
    return Segment(start, end, sign * segment.sweep, segment.aspect)
