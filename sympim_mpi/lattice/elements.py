"""The elements between cavities. Each gives its maps for the kernel, given the reference particle that meets it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import cos, sin, tan
from typing import NamedTuple

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.physics import Physics, Point

_LONGITUDINAL = np.diag([0.0, 0, 0, 0, 1, 1])


class ElementMap(NamedTuple):
    """A record of kernel.layout.ELEMENT, which explains the fields, and the entries to which `values` will point."""

    kind: int
    values: int = 0
    length: float = 0.0
    time: float = 0.0
    strength: float = 0.0
    cosine: float = 1.0
    sine: float = 0.0
    arrival: float = 0.0
    momentum: float = 0.0
    speed: float = 0.0
    x: float = 0.0
    y: float = 0.0
    half_width: float = 0.0
    half_height: float = 0.0
    entries: Reals | None = None

    def delayed(self, lag: float) -> "ElementMap":
        """The same map on a clock that is ahead by that much."""
        if lag and self.kind == layout.MATRIX:
            return self._replace(arrival=self.arrival + lag)
        if lag and self.kind == layout.FOCUSING:
            assert self.entries is not None
            return self._replace(entries=self.entries + lag * (np.arange(48) == 38))
        return self


def drift_map(length: float) -> ElementMap:
    return ElementMap(layout.DRIFT, length=length)


def delay_map(time: float) -> ElementMap:
    return ElementMap(layout.DELAY, time=time)


def matrix_map(matrix: Reals, time: float, reference: Point) -> ElementMap:
    """For a 4 × 4 or 6 × 6 matrix on (x, x′, y, y′, z, δ), which the reference particle passes in that time."""
    entries = np.eye(6)
    entries[: len(matrix), : len(matrix)] = matrix
    figures = {"arrival": reference.time, "momentum": reference.momentum, "speed": reference.full_speed}
    return ElementMap(layout.MATRIX, time=time, entries=(entries - _LONGITUDINAL).ravel(), **figures)  # type: ignore[arg-type]


def multipole_map(strengths: Sequence[complex]) -> ElementMap:
    """A thin kick Δu_x − i Δu_y = −Σ strengths[n] (x + iy)ⁿ, in units of mc and m."""
    return ElementMap(layout.MULTIPOLE, entries=np.append(len(strengths), np.array(strengths, complex).view(float)))


def focusing_map(matrix: Reals, about: Reals, shift: Reals) -> ElementMap:
    """For a matrix on the deviations of a `Point` from `about`, which it takes to about + shift."""
    return ElementMap(layout.FOCUSING, entries=np.concatenate([(matrix - np.eye(6)).ravel(), about, shift]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Element:
    """By itself, a marker. An object that stands in a path twice is one piece of hardware."""

    key: str  # names it in messages
    name: str = ""
    length: float = 0.0  # m

    def flight_time(self, reference: Point) -> float:
        return self.length / reference.speed

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        """For the reference particle's present passage. `first` is that particle on its first passage."""
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class Monitor(Element):
    """A plane at which each bunch adds a row to the history."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Drift(Element):
    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        return [drift_map(self.length)] if self.length else []


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadrupole(Element):
    gradient: float = 0.0  # T/m, ∂B_y/∂x
    k1: float = 0.0  # 1/m², added for the first passage's momentum
    tilt: float = 0.0  # rad, from x towards y

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        strength = physics.charge_over_mc * self.gradient + self.k1 * first.momentum
        turned = cos(self.tilt), sin(self.tilt)
        return [ElementMap(layout.QUADRUPOLE, length=self.length, strength=strength, cosine=turned[0], sine=turned[1])]


@dataclass(frozen=True, eq=False, kw_only=True)
class Solenoid(Element):
    field: float = 0.0  # T
    ks: float = 0.0  # 1/m, qB/p for the first passage's momentum

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        strength = (physics.charge_over_mc * self.field + self.ks * first.momentum) / 2
        return [
            ElementMap(layout.SOLENOID, length=self.length, strength=strength) if strength else drift_map(self.length)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bend(Element):
    """A sector magnet as a linear map about the reference particle, which it bends by the angle on every pass."""

    angle: float  # rad; a positive one bends towards −x
    k1: float = 0.0  # 1/m²
    entrance_edge: float = 0.0  # rad
    exit_edge: float = 0.0
    half_gap: float = 0.0  # m
    fringe_integral: float = 0.0
    tilt: float = 0.0
    momentum: float | None = None  # βγ for which a lattice file means it

    @cached_property
    def _geometric_matrix(self) -> Reals:
        """Without the change of speed with δ."""
        from scipy.linalg import expm

        h, flow = self.angle / self.length, np.zeros((6, 6))
        # x″ = −(h² + k1) x + hδ, y″ = k1 y, z′ = −hx
        flow[[0, 1, 1, 2, 3, 4], [1, 0, 5, 3, 2, 0]] = 1, -h * h - self.k1, h, 1, self.k1, -h
        matrix = self._edge(h, self.exit_edge) @ expm(flow * self.length) @ self._edge(h, self.entrance_edge)
        turn = np.eye(6)
        turn[:4, :4] = np.kron([[cos(self.tilt), sin(self.tilt)], [-sin(self.tilt), cos(self.tilt)]], np.eye(2))
        result: Reals = turn.T @ matrix @ turn
        return result

    def _edge(self, h: float, edge: float) -> Reals:
        fringe, matrix = 2 * self.fringe_integral * self.half_gap * h * (1 + sin(edge) ** 2) / cos(edge), np.eye(6)
        matrix[1, 0], matrix[3, 2] = h * tan(edge), -h * tan(edge - fringe)
        return matrix

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        matrix = self._geometric_matrix.copy()
        matrix[4, 5] += self.length / (1 + reference.kinetic) ** 2
        return [matrix_map(matrix, self.flight_time(reference), reference)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix(Element):
    matrix: Reals
    time: float = 0.0  # s, added to the time that its length takes
    momentum: float | None = None  # βγ by which the matrix divides momenta, if not the reference particle's

    def flight_time(self, reference: Point) -> float:
        return self.time + self.length / reference.speed

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        matrix = self.matrix
        if self.momentum:
            scales = np.tile([1.0, self.momentum / reference.momentum], 3)
            matrix = matrix * np.outer(scales, 1 / scales)
        return [matrix_map(matrix, self.flight_time(reference), reference)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Aperture(Element):
    half_width: float  # m; the radius of a round one
    half_height: float | None = None  # None for a round one
    x: float = 0.0  # m, of its centre
    y: float = 0.0

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        kind = layout.ROUND_APERTURE if self.half_height is None else layout.RECTANGULAR_APERTURE
        edge = ElementMap(kind, x=self.x, y=self.y, half_width=self.half_width, half_height=self.half_height or 0.0)
        return [edge, drift_map(self.length), edge] if self.length else [edge]


@dataclass(frozen=True, eq=False, kw_only=True)
class Phasing(Element):
    """A path with no optics. It is lengthened by less than an RF period, so that the next cavity is met at a phase."""

    phase: float  # rad
    time: float = 0.0  # s, added to the time that its length takes

    def flight_time(self, reference: Point) -> float:
        """Before it is lengthened."""
        return self.time + self.length / reference.speed


@dataclass(frozen=True, eq=False, kw_only=True)
class Arc(Element):
    """The way from the end of a linac back to its start, given by the time from one start to the next."""

    matrix: Reals
    lap_time: float  # s
