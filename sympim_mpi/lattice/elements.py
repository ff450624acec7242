"""The elements between cavities. Each is one class, which states its properties and gives its maps for the kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import cos, inf, radians, sin, tan
from typing import Any, ClassVar, Self

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.short_range import ShortRangeWake
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.element_maps import (
    ElementMap,
    drift_map,
    matrix_map,
    multipole_map,
)
from sympim_mpi.lattice.physics import Physics, Point
from sympim_mpi.lattice.stops import Stop


class PathItem:
    """What every element and cavity states of itself. With the defaults, it is tracked in full and never simplified."""

    kind: ClassVar[str]  # what a deck and the optics call it; by default the name of its class, in small letters
    is_linear: ClassVar[bool] = False  # whether a ring may join it with its neighbours into one matrix
    is_empty: ClassVar[bool] = False  # whether it is nothing but space or time, with no field and no wall
    # Whether its maps are all that it does, so that the threshold search and the optics may differentiate them.
    # Otherwise those studies refuse it.
    can_be_linearised: ClassVar[bool] = False
    rotates_beam: ClassVar[bool] = False  # about the axis, so that a betatron phase may run backwards in it
    fits_in_solenoid: ClassVar[bool] = False  # whether its maps hold within run.solenoid_field
    times_next_cavity: ClassVar[bool] = False  # whether its flight time is chosen to suit the cavity that follows
    starts_lap: ClassVar[bool] = False  # whether positions along the path count from 0 again behind it

    short_range: ShortRangeWake | None = None  # the whole wake within a bunch, if that is stated

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__.lower())

    @property
    def bending(self) -> tuple[float, float]:
        """The angle by which it turns the path, and the tilt of the plane in which it does, in rad."""
        return 0.0, 0.0

    @property
    def axis(self) -> tuple[float, float]:
        """The x and y in m about which its wake acts."""
        return 0.0, 0.0

    @property
    def slips(self) -> bool:
        """Whether the length of a particle's way through it depends on δ."""
        return False

    @property
    def bent_momentum(self) -> float | None:
        """The βγ that it bends along the axis, if it is dispersive and a lattice file has said so."""
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class PathElement(PathItem):
    """An object that stands in a path twice is one piece of hardware. Its fields are named as the deck's keys."""

    key: str  # names it in messages
    name: str = ""
    length: float = 0.0  # m

    # The fields that are normalised to the momentum of its first passage. None if it does not say, so any may be.
    normalised: ClassVar[tuple[str, ...] | None] = None
    slices: ClassVar[int] = 1  # into how many parts `kicks_between_drifts` divides its length

    @classmethod
    def from_keys(cls, key: str, keys: Mapping[str, Any]) -> Self:
        """From keys of a deck's [[element]]. An angle loses its "_deg" and is in rad, and a list becomes an array."""
        fields: dict[str, Any] = {}
        for name, value in keys.items():
            if name.endswith("_deg"):
                fields[name.removesuffix("_deg")] = radians(value)
            else:
                fields[name] = np.array(value) if isinstance(value, list | tuple) else value
        return cls(key=key, **fields)

    @property
    def follows_beam(self) -> bool:
        """Whether the first particle to pass it sets its field, so that no two pieces of hardware can be one object."""
        return self.normalised is None or any(np.any(getattr(self, name)) for name in self.normalised)

    def flight_time(self, reference: Point) -> float:
        return self.length / reference.speed

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        """For the reference particle's present passage. `first` is that particle on its first passage."""
        raise NotImplementedError(f"{type(self).__name__} has no method `maps`")

    def stops(self, physics: Physics, reference: Point) -> list[Stop]:
        """What it does at its exit that depends on the whole bunch, given the reference particle there."""
        return []

    def kicks_between_drifts(self, strengths: Sequence[complex]) -> list[ElementMap]:
        """A thin kick in the middle of each slice. The strengths are those of `multipole_map`, per metre."""
        part = self.length / self.slices
        half = drift_map(part / 2)
        return [half, multipole_map([part * strength for strength in strengths]), half] * self.slices


@dataclass(frozen=True, eq=False, kw_only=True)
class Drift(PathElement):
    is_linear = is_empty = can_be_linearised = fits_in_solenoid = True
    normalised = ()

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        return [drift_map(self.length)] if self.length else []


@dataclass(frozen=True, eq=False, kw_only=True)
class Marker(Drift):
    """A name for a place."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Monitor(PathElement):
    """A plane at which each bunch adds a row to the history."""

    can_be_linearised = fits_in_solenoid = True
    normalised = ()

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        return []


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadrupole(PathElement):
    gradient: float = 0.0  # T/m, ∂B_y/∂x
    k1: float = 0.0  # 1/m²
    tilt: float = 0.0  # rad, from x towards y

    is_linear = can_be_linearised = True
    normalised = ("k1",)

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        strength = physics.charge_over_mc * self.gradient + self.k1 * first.momentum
        cosine, sine = cos(self.tilt), sin(self.tilt)
        return [ElementMap(layout.QUADRUPOLE, length=self.length, strength=strength, cosine=cosine, sine=sine)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Solenoid(PathElement):
    field: float = 0.0  # T
    ks: float = 0.0  # 1/m, qB/p

    is_linear = can_be_linearised = rotates_beam = True
    normalised = ("ks",)

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        strength = (physics.charge_over_mc * self.field + self.ks * first.momentum) / 2
        if not strength:
            return [drift_map(self.length)]
        return [ElementMap(layout.SOLENOID, length=self.length, strength=strength)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bend(PathElement):
    """A sector magnet as a linear map about the reference particle, which it bends by the angle on every pass."""

    angle: float  # rad; a positive one bends towards −x
    k1: float = 0.0  # 1/m², for the momentum of each passage
    entrance_edge: float = 0.0  # rad
    exit_edge: float = 0.0
    half_gap: float = 0.0  # m
    fringe_integral: float = 0.0
    tilt: float = 0.0  # rad
    momentum: float | None = None  # βγ for which a lattice file means it

    is_linear = can_be_linearised = True
    normalised = ()

    @property
    def bending(self) -> tuple[float, float]:
        return self.angle, self.tilt

    @property
    def slips(self) -> bool:
        return True

    @property
    def bent_momentum(self) -> float | None:
        return self.momentum

    @cached_property
    def _geometric_matrix(self) -> Reals:
        """Without the change of speed with δ."""
        from scipy.linalg import expm

        h = self.angle / self.length
        # x″ = −(h² + k1) x + hδ, y″ = k1 y, z′ = −hx
        flow = np.zeros((6, 6))
        flow[[0, 1, 1, 2, 3, 4], [1, 0, 5, 3, 2, 0]] = 1, -h * h - self.k1, h, 1, self.k1, -h
        matrix = self._edge(h, self.exit_edge) @ expm(flow * self.length) @ self._edge(h, self.entrance_edge)
        turn = np.eye(6)
        turn[:4, :4] = np.kron([[cos(self.tilt), sin(self.tilt)], [-sin(self.tilt), cos(self.tilt)]], np.eye(2))
        result: Reals = turn.T @ matrix @ turn
        return result

    def _edge(self, h: float, edge: float) -> Reals:
        fringe = 2 * self.fringe_integral * self.half_gap * h * (1 + sin(edge) ** 2) / cos(edge)
        matrix = np.eye(6)
        matrix[1, 0] = h * tan(edge)
        matrix[3, 2] = -h * tan(edge - fringe)
        return matrix

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        matrix = self._geometric_matrix.copy()
        matrix[4, 5] += self.length / (1 + reference.kinetic) ** 2
        return [matrix_map(matrix, self.flight_time(reference), reference)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix(PathElement):
    matrix: Reals
    time: float = 0.0  # s, added to the time that its length takes
    momentum: float | None = None  # βγ by which the matrix divides momenta, if not the reference particle's

    is_linear = can_be_linearised = fits_in_solenoid = True
    normalised = ()

    @property
    def slips(self) -> bool:
        return bool(self.matrix[4:5, 5:].any())

    @property
    def bent_momentum(self) -> float | None:
        return self.momentum if self.matrix[:5, 5:].any() else None

    def flight_time(self, reference: Point) -> float:
        return self.time + self.length / reference.speed

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        matrix = self.matrix
        if self.momentum:
            scales = np.tile([1.0, self.momentum / reference.momentum], 3)
            matrix = matrix * np.outer(scales, 1 / scales)
        return [matrix_map(matrix, self.flight_time(reference), reference)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Trombone(PathElement):
    """It adds to the betatron phases, and leaves a beam with these Twiss parameters as it is."""

    beta_x: float  # m
    beta_y: float
    alpha_x: float = 0.0
    alpha_y: float = 0.0
    advance_x: float = 0.0  # rad
    advance_y: float = 0.0

    is_linear = can_be_linearised = True
    normalised = ()

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        matrix = np.eye(4)
        planes = (self.beta_x, self.alpha_x, self.advance_x), (self.beta_y, self.alpha_y, self.advance_y)
        for row, (beta, alpha, advance) in zip((0, 2), planes, strict=True):
            twiss = np.array([[alpha, beta], [-(1 + alpha**2) / beta, -alpha]])
            matrix[row : row + 2, row : row + 2] = cos(advance) * np.eye(2) + sin(advance) * twiss
        return [matrix_map(matrix, 0.0, reference)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Rotator(PathElement):
    """It turns the beam about the axis."""

    angle: float  # rad, from x towards y

    is_linear = can_be_linearised = rotates_beam = True
    normalised = ()

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        turn = [[cos(self.angle), -sin(self.angle)], [sin(self.angle), cos(self.angle)]]
        return [matrix_map(np.kron(turn, np.eye(2)).astype(float), 0.0, reference)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Aperture(PathElement):
    """Round if it has a radius, and otherwise rectangular."""

    radius: float | None = None  # m
    half_width: float = inf
    half_height: float = inf
    offset_x: float = 0.0  # m, of its centre
    offset_y: float = 0.0

    can_be_linearised = fits_in_solenoid = True
    normalised = ()

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        if self.radius:
            edge = ElementMap(layout.ROUND_APERTURE, half_width=self.radius)
        else:
            edge = ElementMap(layout.RECTANGULAR_APERTURE, half_width=self.half_width, half_height=self.half_height)
        edge = edge._replace(x=self.offset_x, y=self.offset_y)
        return [edge, drift_map(self.length), edge] if self.length else [edge]


@dataclass(frozen=True, eq=False, kw_only=True)
class Wake(PathElement):
    """A drift with a short-range wake in its middle. Its stop depends on the beam, so lattice/wakes.py makes that."""

    short_range: ShortRangeWake | None = None
    offset_x: float = 0.0  # m, of its axis
    offset_y: float = 0.0

    can_be_linearised = fits_in_solenoid = True  # for a single particle
    normalised = ()

    @property
    def axis(self) -> tuple[float, float]:
        return self.offset_x, self.offset_y

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        return [drift_map(self.length)] if self.length else []


@dataclass(frozen=True, eq=False, kw_only=True)
class Phasing(PathElement):
    """A path with no optics. It is lengthened by less than an RF period, so that the next cavity is met at a phase.

    Only the reference particle's walk can find that time, so lattice/reference.py makes its map.
    """

    phase: float  # rad
    time: float = 0.0  # s, added to the time that its length takes

    can_be_linearised = fits_in_solenoid = times_next_cavity = True
    normalised = ()

    def flight_time(self, reference: Point) -> float:
        """Before it is lengthened."""
        return self.time + self.length / reference.speed


@dataclass(frozen=True, eq=False, kw_only=True)
class ReturnArc(PathElement):
    """A deck's [[arc]]: the way from the end of a linac back to its start, given by the time between two starts.

    The reference particle's walk finds how much of that time is left for it, and makes its map.
    """

    matrix: Reals
    lap_time: float  # s

    kind = "arc"
    can_be_linearised = fits_in_solenoid = times_next_cavity = starts_lap = True
    normalised = ()

    @property
    def slips(self) -> bool:
        return bool(self.matrix[4:5, 5:].any())


@dataclass(frozen=True, eq=False, kw_only=True)
class RingArc(PathElement):
    """All of a ring but its straights, by the figures of the whole ring. Closing the ring turns it into a `Matrix`."""

    tune_x: float
    tune_y: float
    beta_x: float  # m, in the middle of each straight
    beta_y: float
    momentum_compaction: float
    chromaticity_x: float = 0.0  # dQ/dδ
    chromaticity_y: float = 0.0

    kind = "arc"
    normalised = ()

    @property
    def tunes(self) -> tuple[float, float]:
        return self.tune_x, self.tune_y

    @property
    def betas(self) -> tuple[float, float]:
        return self.beta_x, self.beta_y


# The class for each `kind` of a deck's [[element]].
KINDS: dict[str, type[PathElement]] = {
    element.kind: element
    for element in (
        Drift,
        Quadrupole,
        Solenoid,
        Bend,
        Matrix,
        Trombone,
        Rotator,
        Aperture,
        Wake,
        Marker,
        Monitor,
        Phasing,
        RingArc,
    )
}
