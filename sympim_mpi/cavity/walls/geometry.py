"""The wall of a body of revolution: straight lines and arcs of ellipses, from the axis to the axis.

A point is the complex number z + ir, in metres.
"""

from cmath import phase
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import ceil, radians, tan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.walls.contact import first_contact

Points = NDArray[np.complex128]
Ends = tuple[str, str]  # what closes the entrance and the exit, each one of END_KINDS

END_KINDS = ("metal", "magnetic", "mirror")
METAL_ENDS = ("metal", "metal")

MOST_SEGMENTS = 10_000
SIZES = 1e-9, 1e5  # m
SAME_POINT = 1e-7  # of the wall's size
_OUTLINE_STEP = radians(3)  # between the points that stand for an arc in checks and pictures
_END_SLOPE = 0.2  # dr/dz; a wall that leaves the axis more steeply is an end of the cavity, not its bore
_PIPE_SLOPE = radians(20)  # a beam pipe runs within this angle of the axis
_WIDEST_PIPE = 0.9  # of the cavity's radius
SHARP_TURN = radians(10)  # a corner that turns by less is taken for one of many along a curve


class Segment(NamedTuple):
    """A straight line, or an arc of an ellipse whose axes lie along z and r."""

    start: complex
    end: complex
    sweep: float = 0.0  # rad, anticlockwise, on the circle that the ellipse becomes when r is divided by `aspect`
    aspect: float = 1.0  # the ellipse's half axis in r over that in z

    def circle(self) -> tuple[complex, complex]:
        """The centre of that circle, and the vector from there to the start."""
        start = stretched(self.start, 1 / self.aspect)
        end = stretched(self.end, 1 / self.aspect)
        centre = (start + end) / 2 + 0.5j * (end - start) / tan(self.sweep / 2)
        return centre, start - centre

    def at(self, fractions: ArrayLike) -> Points:
        """Points from the start, at 0, to the end, at 1."""
        along = np.asarray(fractions, float)
        if not self.sweep:
            return np.asarray(self.start + along * (self.end - self.start))
        centre, arm = self.circle()
        on_circle = centre + arm * np.exp(1j * self.sweep * along)
        return np.asarray(on_circle.real + 1j * self.aspect * on_circle.imag)

    def direction(self, fraction: float) -> complex:
        """A tangent that points along the segment."""
        if not self.sweep:
            return self.end - self.start
        return stretched(1j * self.sweep * self.circle()[1] * np.exp(1j * self.sweep * fraction), self.aspect)

    def outline(self) -> Points:
        """Enough points to draw it, without its end."""
        count = max(1, ceil(abs(self.sweep) / _OUTLINE_STEP))
        return np.append(self.start, self.at(np.arange(1, count) / count))

    def reversed(self) -> "Segment":
        return Segment(self.end, self.start, -self.sweep, self.aspect)

    def mirrored(self, z: float) -> "Segment":
        """Its image in the plane at that z."""
        start, end = (complex(2 * z - point.real, point.imag) for point in (self.start, self.end))
        return Segment(start, end, -self.sweep, self.aspect)


def stretched(point: complex, factor: float) -> complex:
    """The point with its r multiplied."""
    return complex(point.real, point.imag * factor)


def place(point: complex) -> str:
    """A point, for a message."""
    return f"z = {point.real:.6g} m, r = {point.imag:.6g} m"


@dataclass(frozen=True)
class Wall:
    """A sound wall, as `checked_wall` makes it. It starts at the entrance, and has the vacuum on its right."""

    segments: tuple[Segment, ...]
    magnetic: tuple[bool, bool] = (False, False)  # whether the flat entrance and exit are magnetic planes, not metal

    @cached_property
    def outline(self) -> Points:
        """A polygon that follows the wall closely."""
        return np.concatenate([*(segment.outline() for segment in self.segments), [self.segments[-1].end]])

    @property
    def z_start(self) -> float:
        return self.segments[0].start.real

    @property
    def z_end(self) -> float:
        return self.segments[-1].end.real

    @property
    def radius(self) -> float:
        """The largest r."""
        return float(self.outline.imag.max())

    @property
    def area(self) -> float:
        """Of the half plane that the wall and the axis enclose."""
        return float(np.trapezoid(self.outline.imag, self.outline.real))

    @cached_property
    def bore(self) -> float:
        """The radius of the narrowest opening between the metal that closes the two ends."""

        def past_the_end(points: Points, slope: float) -> int:
            steps = np.diff(points)
            return int(np.argmin(steps.imag > slope * np.abs(steps.real)))

        points = self.outline
        # A shallow cone is an end too, if nothing steeper is there.
        first, last = (past_the_end(way, _END_SLOPE) or past_the_end(way, 0.0) for way in (points, points[::-1]))
        return float(points[first : len(points) - last].imag.min())

    @property
    def flat_ends(self) -> tuple[float, float]:
        """The radii of the flat discs that close the entrance and the exit; 0 for an end that is not flat."""
        first, last = (
            end.end.imag if not end.sweep and end.start.real == end.end.real else 0.0
            for end in (self.segments[0], self.segments[-1].reversed())
        )
        return first, last

    @cached_property
    def pipe_radius(self) -> float | None:
        """Of the wider beam pipe: a tube that a plate closes, and that is narrower than the cavity."""
        backwards = -self.outline[::-1].conj()
        radii = (_radius_behind_plate(points) for points in (self.outline, backwards))
        return max((radius for radius in radii if 0 < radius < _WIDEST_PIPE * self.radius), default=None)

    @cached_property
    def cell_edges(self) -> NDArray[np.float64]:
        """The z that divide the axis among the cells."""
        between = [(left + right) / 2 for left, right in pairwise(sorted(self._equators()))]
        return np.array([self.z_start, *(z for z in between if self.z_start < z < self.z_end), self.z_end])

    def _equators(self) -> list[float]:
        """The z of each cell's top. A cell is a bulge at least half as deep as the deepest."""
        depth = (self.radius - self.bore) / 2
        equators = []
        is_rising = True
        valley = 0.0  # the least r since the last cell
        top = [0j]  # the highest points of this cell so far
        for point in self.outline.tolist():
            if not is_rising:
                valley = min(valley, point.imag)
                is_rising = point.imag > valley + depth
                top = [point]
            elif point.imag > top[0].imag * (1 + 1e-9):
                top = [point]
            elif point.imag > top[0].imag * (1 - 1e-9):
                top.append(point)
            elif point.imag < top[0].imag - depth:
                equators.append((top[0] + top[-1]).real / 2)
                valley = point.imag
                is_rising = False
        return equators

    @cached_property
    def sharp_corners(self) -> list[complex]:
        """Where an edge or a point of metal juts into the vacuum, so that the field is infinite there."""
        # An end without a point stands at right angles to the axis.
        arriving = [1j, *(segment.direction(1) for segment in self.segments)]
        leaving = [*(segment.direction(0) for segment in self.segments), -1j]
        # At a magnetic plane, the wall meets its own mirror image.
        if self.magnetic[0]:
            arriving[1] = leaving[1].conjugate()
        if self.magnetic[1]:
            leaving[-2] = arriving[-2].conjugate()
        points = [self.segments[0].start, *(segment.end for segment in self.segments)]
        joints = zip(points, arriving, leaving, strict=True)
        return [point for point, before, after in joints if phase(after / before) > SHARP_TURN]

    def widened(self, factor: float) -> "Wall":
        """The wall with every r multiplied."""
        segments = (
            Segment(stretched(start, factor), stretched(end, factor), sweep, aspect * factor)
            for start, end, sweep, aspect in self.segments
        )
        return replace(self, segments=tuple(segments))

    def with_ends(self, ends: Ends) -> "Wall":
        """A wall that is all metal, with its ends made so. At a "mirror" the wall goes on as its mirror image."""
        if ends == ("mirror", "mirror"):
            raise InputError("only one end can be a mirror, since the cavity would have no end. Change the other.")
        for end, kind in enumerate(ends):
            if kind != "metal" and not self.ends_in_plane(end):
                raise InputError(
                    f'the {("entrance", "exit")[end]} cannot be "{kind}", since it is no flat disc with all of the '
                    "cavity on one side. Let the wall meet the axis there at a right angle."
                )
        if "mirror" not in ends:
            return replace(self, magnetic=(ends[0] == "magnetic", ends[1] == "magnetic"))
        mirror = ends.index("mirror")
        half = self.segments[:-1] if mirror else self.segments[1:]
        image = [segment.mirrored(self.z_end if mirror else self.z_start).reversed() for segment in reversed(half)]
        whole = _merged([*half, *image] if mirror else [*image, *half])
        return Wall(tuple(whole), ("magnetic" in ends,) * 2)

    def ends_in_plane(self, end: int) -> bool:
        """Whether the entrance (0) or the exit (1) is a flat disc, beyond whose plane nothing reaches."""
        beyond = self.outline.real.max() - self.z_end if end else self.z_start - self.outline.real.min()
        return bool(self.flat_ends[end] and beyond <= SAME_POINT * self.radius)

    def to_array(self) -> NDArray[np.float64]:
        """A row for each segment: z and r of the start and of the end, the sweep and the aspect."""
        return np.array([[a.real, a.imag, b.real, b.imag, sweep, aspect] for a, b, sweep, aspect in self.segments])

    @classmethod
    def from_array(cls, rows: NDArray[np.float64]) -> "Wall":
        return cls(tuple(Segment(complex(*row[:2]), complex(*row[2:4]), *row[4:]) for row in rows.tolist()))


def _radius_behind_plate(points: Points) -> float:
    """Where a wall that runs towards +z first turns along the axis; 0 unless it has risen there like a plate.

    The plate's rim may be rounded, and the pipe may bow or taper, as a measured one does.
    """
    along_axis = np.flatnonzero(np.abs(np.angle(np.diff(points))) < _PIPE_SLOPE)
    rim = points[along_axis[0]] if len(along_axis) else points[0]
    return float(rim.imag) if abs(rim.real - points[0].real) < rim.imag / 2 else 0.0


def polygon_wall(points: Sequence[Sequence[float]], names: Sequence[str] | None = None) -> Wall:
    """The wall of straight lines through points (z, r)."""
    corners = [complex(z, r) for z, r in points]
    names = names or [f"point {number}" for number in range(1, len(corners) + 1)]
    return checked_wall([Segment(*pair) for pair in pairwise(corners)], names)


class _Piece(NamedTuple):
    """A segment, and what the user calls its two ends."""

    segment: Segment
    start: str
    end: str


def checked_wall(segments: Sequence[Segment], names: Sequence[str]) -> Wall:
    """The wall along a chain of segments, which may run either way, and may return along the axis.

    There is a name for each point of the chain, like "point 3" or "line 57", for messages.
    """
    if len(segments) > MOST_SEGMENTS:
        raise InputError(
            f"the wall has {len(segments):,} pieces, and the limit is {MOST_SEGMENTS:,}. Use fewer points."
        )
    ends = np.array([point for segment in segments for point in (segment.start, *segment.at([0.5, 1]))] or [1j])
    if not SIZES[0] < (size := np.abs(ends).max()) < SIZES[1]:
        raise InputError(f"the wall reaches {size:.3g} m from the origin, which is no cavity's size. Check its units.")
    close = SAME_POINT * max(np.ptp(ends.real), np.ptp(ends.imag))
    chain = _joined([_Piece(segment, *pair) for segment, pair in zip(segments, pairwise(names), strict=True)], close)
    _check_above_axis(chain, close)
    chain = _off_axis(chain)
    _check_meets_axis_at_ends(chain, close)
    _check_crossings(chain, close)
    kept = _merged([piece.segment for piece in chain])
    if kept[0].start.real > kept[-1].end.real:
        kept = [segment.reversed() for segment in reversed(kept)]
    return Wall(tuple(kept))


def _check_meets_axis_at_ends(chain: list[_Piece], close: float) -> None:
    for name, point in ((chain[0].start, chain[0].segment.start), (chain[-1].end, chain[-1].segment.end)):
        if point.imag:
            raise InputError(
                f"the wall does not close: it stops at {name} ({place(point)}), but must run from the axis to the "
                f"axis. Add the point z = {point.real:.6g} m, r = 0 at that end."
            )
    for piece in chain[:-1]:
        if not piece.segment.end.imag:
            raise InputError(
                f"the wall touches the axis at {piece.end} ({place(piece.segment.end)}), which cuts the cavity in "
                "two. Leave an opening there, or make two cavities."
            )
    if abs(chain[0].segment.start - chain[-1].segment.end) <= close:
        raise InputError(
            f"the wall starts and ends at {chain[0].start}, so no stretch of the axis is in vacuum. Mend it."
        )


def _joined(chain: list[_Piece], close: float) -> list[_Piece]:
    """Without repeated points, and without the round-off that would tilt a flat end or lift a point off the axis."""

    def tidy(point: complex, before: complex) -> complex:
        z = before.real if abs(point.real - before.real) <= close else point.real
        return complex(z, point.imag if abs(point.imag) > close else 0.0)

    joined: list[_Piece] = []
    for piece in chain:
        start = joined[-1].segment.end if joined else tidy(piece.segment.start, piece.segment.start)
        end = tidy(piece.segment.end, start)
        if abs(end - start) > close:
            joined.append(piece._replace(segment=piece.segment._replace(start=start, end=end)))
    return joined


def _check_above_axis(chain: list[_Piece], close: float) -> None:
    for segment, start, end in chain:
        outline = segment.outline()
        lowest = complex(outline[outline.imag.argmin()])
        places = {f"at {start}": segment.start, f"at {end}": segment.end, f"between {start} and {end}": lowest}
        for where, point in places.items():
            if point.imag < -close:
                raise InputError(
                    f"the wall goes below the axis {where} ({place(point)}). Give only the half with r ≥ 0."
                )


def _off_axis(chain: list[_Piece]) -> list[_Piece]:
    """Without the stretches along the axis by which a closed outline returns to its start."""
    on_axis = [not (segment.sweep or segment.start.imag or segment.end.imag) for segment, _, _ in chain]
    if all(on_axis):
        raise InputError("the wall encloses nothing. Give at least three points, from the axis to the axis.")
    if chain[0].segment.start == chain[-1].segment.end and any(on_axis):
        first = on_axis.index(True)
        chain = chain[first:] + chain[:first]
        on_axis = on_axis[first:] + on_axis[:first]
    return chain[on_axis.index(False) : len(chain) - on_axis[::-1].index(False)]


def _check_crossings(chain: list[_Piece], close: float) -> None:
    outlines = [piece.segment.outline() for piece in chain]
    owners = np.repeat(np.arange(len(chain)), [len(outline) for outline in outlines])
    points = np.concatenate([*outlines, [chain[-1].segment.end]])
    if contact := first_contact(points, close):
        first, second = (chain[owners[side]] for side in contact.sides)
        raise InputError(
            f"the wall crosses or touches itself near {place(contact.point)}: the piece from {first.start} to "
            f"{first.end} meets that from {second.start} to {second.end}. Check the order of the points, and their "
            "values."
        )


def _merged(segments: list[Segment]) -> list[Segment]:
    """With each run of lines in one direction made one line, so that their points do not burden the mesh."""
    merged = segments[:1]
    for segment in segments[1:]:
        last = merged[-1]
        if not (last.sweep or segment.sweep) and abs(phase(segment.direction(0) / last.direction(1))) < 1e-9:
            merged[-1] = last._replace(end=segment.end)
        else:
            merged.append(segment)
    return merged
