"""Recovers the curves of a wall that is given by very many points, each of which would otherwise cost elements."""

from cmath import phase
from dataclasses import replace
from itertools import groupby
from math import pi

import numpy as np

from sympim_mpi.cavity.walls.geometry import SHARP_TURN, Points, Segment, Wall

MANY_PIECES = 100  # a wall with no more is taken as it is
# Relative to the wall's radius: the longest line that may be part of a curve, how far an arc may pass from a
# point, and how far from the middle of a line.
SHORT = 0.05
OFF_POINT = 2e-5
OFF_LINE = 3e-4


def smoothed(wall: Wall) -> Wall:
    """The wall with its runs of short lines replaced by a few arcs of circles. Corners stay where they are."""
    if len(wall.segments) <= MANY_PIECES:
        return wall
    radius = wall.radius
    segments: list[Segment] = []
    for is_short, run in groupby(
        wall.segments, lambda segment: not segment.sweep and abs(segment.end - segment.start) < SHORT * radius
    ):
        lines = list(run)
        segments += _arcs(np.array([lines[0].start, *(line.end for line in lines)]), radius) if is_short else lines
    return replace(wall, segments=tuple(segments))


def _arcs(points: Points, radius: float) -> list[Segment]:
    arcs = []
    first = 0
    while first < len(points) - 1:
        arc = Segment(*points[first : first + 2].tolist())
        last = first + 1
        while last + 1 < len(points) and (longer := _arc_through(points[first : last + 2], radius)):
            arc = longer
            last = last + 1
        arcs.append(arc)
        first = last
    return arcs


def _arc_through(points: Points, radius: float) -> Segment | None:
    """The line or arc through the first, middle and last of the points, if it fits all."""
    start, middle, end = points[[0, len(points) // 2, -1]].tolist()
    sweep = 2 * phase((end - middle) / (middle - start))
    if abs(phase((points[-1] - points[-2]) / (points[-2] - points[-3]))) > SHARP_TURN or abs(sweep) > pi / 2:
        return None
    if np.abs(((points - start) / (end - start)).imag).max() * abs(end - start) < OFF_POINT * radius:
        return Segment(start, end)
    if abs(sweep) < 1e-6:
        return None
    arc = Segment(start, end, sweep)
    centre, arm = arc.circle()
    at_points, at_lines = (
        np.abs(np.abs(places - centre) - abs(arm)) for places in (points, (points[1:] + points[:-1]) / 2)
    )
    return arc if at_points.max() < OFF_POINT * radius and at_lines.max() < OFF_LINE * radius else None
