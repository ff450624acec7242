"""The beam's route: what the reference particle meets along its path, and the legs in which bunches follow it."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from math import inf
from typing import NamedTuple

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.elements import PathElement
from sympim_mpi.lattice.excitation import Amplitudes, Excitation
from sympim_mpi.lattice.physics import Point
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.stops import Stop


class KickCouplings(NamedTuple):
    """What a passage map does at a cavity's centre. kernel/stops/passage.py has its equations."""

    couplings: Amplitudes  # [(g₀, and ∂g by x, y, u_x, u_y, γ), mode], in mc² per √J
    about: Reals  # the x, y, u_x, u_y and γ − 1 from which deviations count
    design: Amplitudes  # the amplitudes that the reference particle meets there
    offset_range: float  # m, up to which it holds
    energy_range: float  # mc²


class Visit(NamedTuple):
    """The reference particle's way through one element or cavity.

    Its time and energy are exact everywhere. Its place across the axis is brought up to date at each cavity.
    """

    item: PathElement | Station
    position: float  # m along the path, which starts again after a `ReturnArc`
    length: float  # m; where only a flight time is stated, what the reference particle covers in it
    entry: Point
    exit: Point
    maps: tuple[ElementMap, ...] = ()  # an element's; or a cavity's, before its kick or its field
    kick: KickCouplings | None = None  # a passage map's
    maps_after: tuple[ElementMap, ...] = ()  # a cavity's, after those
    field: CutField | None = None  # a thick cavity's
    voltage: complex = 0j  # V e^{iφ} of a cavity's design field, for a rigid particle that arrives with the reference
    wakes: tuple[Stop, ...] = ()  # a short-range wake's, at the kick or else at the exit

    @property
    def centre_time(self) -> float:
        """When a passage map kicks: the time at which the reference particle would drift to the cavity's centre."""
        return self.entry.time + self.length / (2 * self.entry.speed)


class Plane(NamedTuple):
    """A plane in a section, at which particles go through the elements of a gap, or are counted by a probe."""

    position: float  # m
    kind: int
    maps: tuple[ElementMap, ...]
    acts: bool = False
    start: float = 0.0  # m, z of the gap's ends
    end: float = 0.0


@dataclass
class Section:
    """Thick cavities that share one z axis, so that a bunch can be in several of them at once."""

    cavities: list[tuple[Station, CutField, float]] = field(default_factory=list)  # with the z of each entrance
    planes: list[Plane] = field(default_factory=list)


@dataclass
class Leg:
    """A transport through some elements, and the stops at its end. kernel.layout.LEG explains the fields."""

    end: int
    maps: list[ElementMap]
    position: float
    straight: bool = True
    lag: float = 0.0
    section: int = 0
    lead_in: float = 0.0
    entrance: float = 0.0
    exit: float = 0.0
    finish: float = -inf
    merge: float = inf
    final: bool = False
    station: Station | None = None  # the cavity of a passage map, or the first of a section's leg
    kick: KickCouplings | None = None
    # Stops at the same plane, whose moments travel in the same message. They kick before a passage does.
    other_stops: list[Stop] = field(default_factory=list)


@dataclass(frozen=True)
class BuiltRoute:
    stations: list[Station]
    excitations: list[Excitation]  # of each station
    legs: list[Leg]
    sections: list[Section]
    # s, for each station. Where a bunch could not clear one cavity before it is due in the next, the next one runs on
    # a clock that is ahead of the true time. Only the flow of time within each cavity matters, so nothing else changes.
    lags: list[float]
    visits: list[Visit] = field(default_factory=list)
    probes: tuple[float, ...] = ()  # Hz, the harmonic that each measures

    @property
    def cavity_visits(self) -> list[Visit]:
        return [visit for visit in self.visits if isinstance(visit.item, Station)]

    @property
    def first_visits(self) -> dict[str, Visit]:
        """The first passage through each table's cavities, by its key. The tables that are met last come first."""
        return {visit.item.key: visit for visit in reversed(self.cavity_visits)}

    @cached_property
    def legs_per_station(self) -> Counter[Station | None]:
        return Counter(leg.station for leg in self.legs)

    @cached_property
    def has_short_range_wakes(self) -> bool:
        return any(stop.kind == "wake" for leg in self.legs for stop in leg.other_stops)

    @property
    def flight_time(self) -> float:
        """The reference particle's, from the start of the path to its end."""
        return self.visits[-1].exit.time
