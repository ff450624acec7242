"""Where a line of straight sides meets itself. Points are complex numbers."""

from collections.abc import Iterator
from math import pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]
Numbers = NDArray[np.intp]


class Contact(NamedTuple):
    sides: tuple[int, int]  # side n runs from point n to point n + 1
    point: complex


def first_contact(points: Points, close: float) -> Contact | None:
    """The first side that crosses a later one, comes that close to one, or is followed by one straight back."""
    turns = np.abs(np.angle(np.diff(points)[1:] / np.diff(points)[:-1]))
    contacts = [Contact((side, side + 1), points[side + 1]) for side in np.flatnonzero(turns > pi - 1e-6)[:1]]
    for earlier, later in _overlapping_boxes(points, close):
        gaps, places = _gaps(points[earlier], points[earlier + 1], points[later], points[later + 1])
        touching = np.flatnonzero(gaps <= close)
        if len(touching):
            pair = touching[earlier[touching].argmin()]
            contacts.append(Contact((earlier[pair], later[pair]), places[pair]))
    return min(contacts, key=lambda contact: contact.sides, default=None)


def _overlapping_boxes(points: Points, close: float) -> Iterator[tuple[Numbers, Numbers]]:
    """Batches of the pairs of sides, other than neighbours, whose bounding boxes overlap.

    The sides are sorted along the real axis, and each is set against those that begin before it ends.
    """
    left, right = np.sort([points.real[:-1], points.real[1:]], axis=0)
    bottom, top = np.sort([points.imag[:-1], points.imag[1:]], axis=0)
    order = np.argsort(left)
    out_of_reach = np.searchsorted(left[order], right[order] + close, side="right")
    places = np.arange(len(order))
    for apart in range(1, int((out_of_reach - places).max())):
        places = places[places + apart < out_of_reach[places]]
        one = order[places]
        other = order[places + apart]
        overlap = (bottom[one] <= top[other] + close) & (bottom[other] <= top[one] + close) & (abs(one - other) > 1)
        if overlap.any():
            yield np.minimum(one, other)[overlap], np.maximum(one, other)[overlap]


def _gaps(a: Points, b: Points, c: Points, d: Points) -> tuple[NDArray[np.float64], Points]:
    """The distance between each side ab and its side cd, and a point at which they are that near."""
    # Sides are nearest at an end of one of them, or where they cross.
    height_c = ((c - a) / (b - a)).imag
    height_d = ((d - a) / (b - a)).imag
    straddles = height_c * height_d < 0
    crossing = c + (d - c) * np.divide(height_c, height_c - height_d, out=np.zeros(len(c)), where=straddles)
    candidates = np.array([crossing, c, d, a, b])
    distances = np.concatenate([_distances(candidates[:3], a, b), _distances(candidates[3:], c, d)])
    return distances.min(axis=0), candidates[distances.argmin(axis=0), np.arange(len(a))]


def _distances(points: Points, start: Points, end: Points) -> NDArray[np.float64]:
    along = ((points - start) / (end - start)).real.clip(0, 1)
    return np.asarray(np.abs(start + along * (end - start) - points))
