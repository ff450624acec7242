"""The wall of a body of revolution: straight lines and arcs of ellipses, from the axis to the axis.

A point is the complex number z + ir, in metres.
"""

from cmath import phase
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil, pi, radians, tan
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.base.errors import InputError

Points = NDArray[np.complex128]

MOST_SEGMENTS = 10_000
SIZES = 1e-9, 1e5  # m
SAME_POINT = 1e-7  # of the wall's size
_OUTLINE_STEP = radians(3)  # between the points that stand for an arc in checks and pictures
_END_SLOPE = 0.2  # dr/dz; a wall that leaves the axis more steeply is an end of the cavity, not its bore
SHARP_TURN = radians(10)  # a corner that turns by less is taken for one of many along a curve


class Segment(NamedTuple):
    """A straight line, or an arc of an ellipse whose axes lie along z and r."""

    start: complex
    end: complex
    sweep: float = 0.0  # rad, anticlockwise, on the circle that the ellipse becomes when r is divided by `aspect`
    aspect: float = 1.0  # the ellipse's half axis in r over that in z

    def circle(self) -> tuple[complex, complex]:
        """The centre of that circle, and the vector from there to the start."""
        start, end = (stretched(point, 1 / self.aspect) for point in (self.start, self.end))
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

    @property
    def pipe_radius(self) -> float | None:
        """Of the wider beam pipe: a tube that a flat end closes, and that is narrower than the cavity."""
        if len(self.segments) < 3:
            return None
        radii = [
            radius
            for radius, tube in zip(self.flat_ends, (self.segments[1], self.segments[-2]), strict=True)
            if not tube.sweep and abs(phase(tube.direction(0))) < SHARP_TURN and 0 < radius < 0.9 * self.radius
        ]
        return max(radii, default=None)

    @cached_property
    def cell_edges(self) -> NDArray[np.float64]:
        """The z that divide the axis among the cells. A cell is a bulge at least half as deep as the deepest."""
        depth, equators = (self.radius - self.bore) / 2, []
        low, top, rising = 0.0, [0j], True
        for point in self.outline:
            if not rising:
                low = min(low, point.imag)
                rising, top = point.imag > low + depth, [point]
            elif point.imag > top[0].imag * (1 + 1e-9):
                top = [point]
            elif point.imag > top[0].imag * (1 - 1e-9):
                top.append(point)
            elif point.imag < top[0].imag - depth:
                equators.append((top[0] + top[-1]).real / 2)
                low, rising = point.imag, False
        between = [(left + right) / 2 for left, right in pairwise(sorted(equators))]
        return np.array([self.z_start, *(z for z in between if self.z_start < z < self.z_end), self.z_end])

    @property
    def sharp_corners(self) -> list[complex]:
        """Where an edge or a point of metal juts into the vacuum, so that the field is infinite there."""
        # An end without a point stands at right angles to the axis.
        arriving = [1j, *(segment.direction(1) for segment in self.segments)]
        leaving = [*(segment.direction(0) for segment in self.segments), -1j]
        joints = zip([self.segments[0].start, *(own.end for own in self.segments)], arriving, leaving, strict=True)
        return [point for point, before, after in joints if phase(after / before) > SHARP_TURN]

    def widened(self, factor: float) -> "Wall":
        """The wall with every r multiplied."""
        return Wall(
            tuple(
                Segment(stretched(start, factor), stretched(end, factor), sweep, aspect * factor)
                for start, end, sweep, aspect in self.segments
            )
        )

    def to_array(self) -> NDArray[np.float64]:
        """A row for each segment: z and r of the start and of the end, the sweep and the aspect."""
        return np.array([[a.real, a.imag, b.real, b.imag, sweep, aspect] for a, b, sweep, aspect in self.segments])

    @classmethod
    def from_array(cls, rows: NDArray[np.float64]) -> "Wall":
        return cls(tuple(Segment(complex(*row[:2]), complex(*row[2:4]), *row[4:]) for row in rows.tolist()))


def polygon_wall(points: Sequence[Sequence[float]], names: Sequence[str] | None = None) -> Wall:
    """The wall of straight lines through points (z, r)."""
    corners = [complex(z, r) for z, r in points]
    names = names or [f"point {number}" for number in range(1, len(corners) + 1)]
    return checked_wall([Segment(*pair) for pair in pairwise(corners)], names)


class _Named(NamedTuple):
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
    chain = _joined([_Named(segment, *pair) for segment, pair in zip(segments, pairwise(names), strict=True)], close)
    _check_above_axis(chain, close)
    chain = _off_axis(chain)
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
    _check_crossings(chain, close)
    kept = _merged([piece.segment for piece in chain])
    if kept[0].start.real > kept[-1].end.real:
        kept = [segment.reversed() for segment in reversed(kept)]
    return Wall(tuple(kept))


def _joined(chain: list[_Named], close: float) -> list[_Named]:
    """Without repeated points, and without the round-off that would tilt a flat end or lift a point off the axis."""

    def tidy(point: complex, before: complex) -> complex:
        z = before.real if abs(point.real - before.real) <= close else point.real
        return complex(z, point.imag if abs(point.imag) > close else 0.0)

    joined: list[_Named] = []
    for piece in chain:
        start = joined[-1].segment.end if joined else tidy(piece.segment.start, piece.segment.start)
        end = tidy(piece.segment.end, start)
        if abs(end - start) > close:
            joined.append(piece._replace(segment=piece.segment._replace(start=start, end=end)))
    return joined


def _check_above_axis(chain: list[_Named], close: float) -> None:
    for segment, start, end in chain:
        places = [(f"at {start}", segment.start), (f"at {end}", segment.end)]
        places += [(f"between {start} and {end}", point) for point in segment.outline()]
        for where, point in places:
            if point.imag < -close:
                raise InputError(
                    f"the wall goes below the axis {where} ({place(point)}). Give only the half with r ≥ 0."
                )


def _off_axis(chain: list[_Named]) -> list[_Named]:
    """Without the stretches along the axis by which a closed outline returns to its start."""
    on_axis = [not (segment.sweep or segment.start.imag or segment.end.imag) for segment, _, _ in chain]
    if all(on_axis):
        raise InputError("the wall encloses nothing. Give at least three points, from the axis to the axis.")
    if chain[0].segment.start == chain[-1].segment.end and any(on_axis):
        first = on_axis.index(True)
        chain, on_axis = chain[first:] + chain[:first], on_axis[first:] + on_axis[:first]
    return chain[on_axis.index(False) : len(chain) - on_axis[::-1].index(False)]


def _check_crossings(chain: list[_Named], close: float) -> None:
    outlines = [piece.segment.outline() for piece in chain]
    owners = np.repeat(np.arange(len(chain)), [len(outline) for outline in outlines])
    points = np.concatenate([*outlines, [chain[-1].segment.end]])
    starts, ends = points[:-1], points[1:]
    for index, (start, end) in enumerate(zip(starts[:-1], ends[:-1], strict=True)):
        # The later sides, in a frame in which this one runs along the real axis from 0 to `length`.
        length = abs(end - start)
        a, b = ((own[index + 1 :] - start) * length / (end - start) for own in (starts, ends))
        rise = np.where(a.imag == b.imag, 1.0, a.imag - b.imag)
        meeting = a.real + (b - a).real * a.imag / rise
        crosses = (np.minimum(a.imag, b.imag) <= close) & (np.maximum(a.imag, b.imag) >= -close)
        in_line = (np.abs(a.imag) <= close) & (np.abs(b.imag) <= close)
        overlaps = (np.minimum(a.real, b.real) <= length + close) & (np.maximum(a.real, b.real) >= -close)
        meets = np.where(in_line, overlaps, crosses & (meeting >= -close) & (meeting <= length + close))
        meets[0] = abs(phase(b[0] - a[0])) > pi - 1e-6  # the next side may only turn straight back
        if meets.any():
            other = int(meets.argmax())
            one, two = chain[owners[index]], chain[owners[index + 1 + other]]
            point = start + np.clip(meeting[other], 0, length) * (end - start) / length
            raise InputError(
                f"the wall crosses or touches itself near {place(point)}: the piece from {one.start} to {one.end} "
                f"meets that from {two.start} to {two.end}. Check the order of the points, and their values."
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
