"""Groups the reference particle's visits into the legs that bunches take.

Thick cavities share a section when only drifts and magnets lie between them. A bunch is stepped across such a gap
only while it is in two cavities at once. Otherwise it waits, and takes the gap's elements as one transport.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.kernel.layout import GAP_PLANE, MONITOR, OTHER, PASSAGE, PROBE, PROBE_PLANE, SECTION
from sympim_mpi.lattice.element_maps import ElementMap, delay_map
from sympim_mpi.lattice.elements import Monitor, PathElement
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.route import BuiltRoute, Leg, Plane, Section, Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.stops import Stop

SHORT_GAP = 24  # steps; across fewer, to step a bunch is cheaper than to send it
LENGTHENING = 3  # a bunch may grow this many times longer before it is in two sections at once


class CurrentProbe(NamedTuple):
    """A plane at which one harmonic of the beam's current is measured."""

    key: str
    position: float  # m along the path
    frequency: float  # Hz


def group_into_legs(
    physics: Physics,
    visits: list[Visit],
    excitations: list[Excitation],
    probes: Sequence[CurrentProbe],
    bunch_time: float,
    *,
    closes: bool = False,
) -> BuiltRoute:
    """For bunches that take that many seconds to pass a plane. The last visit is to a monitor."""
    grouping = _Grouping(physics, probes, bunch_time)
    if closes:
        grouping.busy_until = 0.0  # a bunch comes from the last monitor
    for visit, following in zip(visits, [*visits[1:], None], strict=True):
        if closes:
            grouping.catch_up(visit)
        if isinstance(visit.item, Monitor):
            grouping.add_monitor(visit, following)
        elif not isinstance(visit.item, Station):
            grouping.add_element(visit)
        elif visit.field:
            grouping.add_thick(visit, visit.item)
        else:
            grouping.add_passage(visit, visit.item)
    harmonics = tuple(probe.frequency for probe in probes)
    stations, lags = list(grouping.lags), list(grouping.lags.values())
    return BuiltRoute(stations, excitations, grouping.legs, grouping.sections, lags, visits, harmonics)


def field_end(field: CutField, entrance: float) -> float:
    """The z beyond which a macroparticle feels nothing of a cavity that begins at that z."""
    reach = max(field.eigenmodes.extent(axis) for axis in field.eigenmodes.components or [0])
    return entrance + reach + field.widths[1] / 2


def probe_plane(number: int, z: float, lag: float = 0.0) -> Plane:
    return Plane(z, PROBE_PLANE, (ElementMap(PROBE, number, time=-lag),))


class _Grouping:
    """Takes the visits one by one. `BuiltRoute.lags` explains why a cavity's clock may be ahead."""

    def __init__(self, physics: Physics, probes: Sequence[CurrentProbe], bunch_time: float) -> None:
        self.physics = physics
        self.step = physics.clock.step
        self.probes = probes
        self.bunch_time = bunch_time
        self.legs: list[Leg] = []
        self.sections: list[Section] = []
        self.lags: dict[Station, float] = {}
        self.first_positions: dict[Station, float] = {}
        self.unplaced = self._probes_in_order()  # the numbers of those that this lap has not reached
        # The leg that is being gathered.
        self.maps: list[ElementMap] = []
        self.last_key = "route"  # of its latest element, for messages
        self.straight = True  # whether all its elements have places along them, and not only a flight time
        self.steppable = False  # whether it follows a thick cavity, and a bunch could be stepped all along it
        self.lag = 0.0  # of the clock at the latest stop
        self.shift = 0.0  # z there, less the position along the path
        self.busy_until = -inf  # the clock's time at which the reference particle left the latest section or monitor
        self.kicked_at = -inf  # and at which it had its latest kick

    def catch_up(self, visit: Visit) -> None:
        """A turn must last one revolution, so a ring's clock gives up its lag where there is time to spare."""
        if self.lag and visit.entry.time > max(self.busy_until, self.kicked_at) + 2 * LENGTHENING * self.bunch_time:
            self.maps.append(delay_map(-self.lag))
            self.lag = 0.0
            self.steppable = False

    def add_element(self, visit: Visit) -> None:
        self.last_key = visit.item.key
        has_places = visit.length == visit.item.length
        if visit.item.starts_lap:
            self.unplaced = self._probes_in_order()
        else:
            self._count_ahead(visit.position, visit.position + visit.length, "" if has_places else visit.item.key)
        self.straight &= has_places
        self.steppable &= all(element_map.is_steppable for element_map in visit.maps)
        self._extend(visit.maps)
        assert isinstance(visit.item, PathElement)
        self._stop_at_exit(visit, visit.item.stops(self.physics, visit.exit.later(self.lag)))

    def _stop_at_exit(self, visit: Visit, stops: Sequence[Stop] = ()) -> None:
        if all_stops := [*stops, *visit.wakes]:
            self._end_leg(OTHER, visit.position + visit.length).other_stops = all_stops
            self.kicked_at = visit.exit.time + self.lag

    def add_monitor(self, visit: Visit, following: Visit | None) -> None:
        if following is None or following.item.starts_lap:
            self._count_beyond(visit, following)
        self._end_leg(MONITOR, visit.position).final = following is None
        self.busy_until = max(self.busy_until, visit.entry.time + self.lag)

    def add_passage(self, visit: Visit, station: Station) -> None:
        self._set_lag(station, self.lag)
        centre = visit.position + visit.length / 2
        self._count_ahead(visit.position, centre)
        self._extend(visit.maps)
        if visit.kick:
            self.shift = self.first_positions.setdefault(station, visit.position) - visit.position
            leg = self._end_leg(PASSAGE, centre, station)
            leg.kick = visit.kick
            leg.other_stops = list(visit.wakes)
            self.kicked_at = visit.centre_time + self.lag
        self._extend(visit.maps_after)
        self._count_ahead(visit.position + visit.length, visit.position + visit.length)

    def add_thick(self, visit: Visit, station: Station) -> None:
        assert visit.field
        first_position = self.first_positions.setdefault(station, visit.position)
        half_width = visit.field.widths[0] / 2  # of a macroparticle
        self._extend(visit.maps)
        if visit.maps or not (self.steppable and self._join(visit, station, half_width)):
            self._make_time(visit, station)
            self.shift = first_position - visit.position
            self.sections.append(Section())
            self._end_leg(SECTION, visit.position, station).entrance = first_position - half_width
        leg = self.legs[-1]
        z = visit.position + self.shift
        if leg.position == z:  # the leg's first cavity
            leg.section = len(self.sections) - 1
            leg.lead_in = half_width
        self.sections[-1].cavities.append((station, visit.field, z))
        leg.exit = z + station.length
        leg.finish = max(leg.finish, field_end(visit.field, z))
        for number, probe in self._probes_up_to(visit.position + visit.length):
            self.sections[-1].planes.append(probe_plane(number, probe.position + self.shift, self.lag))
        self._extend(visit.maps_after)
        self.steppable = not visit.maps_after
        self.busy_until = visit.exit.time + self.lag
        self._stop_at_exit(visit)

    def _join(self, visit: Visit, station: Station, half_width: float) -> bool:
        """Continue the section into this cavity, if its clock allows that."""
        leg = self.legs[-1]
        speed = visit.entry.speed
        travel = 1.25 * min(c, 2 * speed) * self.step  # at most, in one step
        acts = any(element_map.acts for element_map in self.maps)
        # The gap's elements act at one plane, which no field may reach. Too short a gap is widened by a lag.
        missing = leg.finish + travel + half_width - (visit.position + self.shift)
        widening = 2 * missing / speed if acts and missing > 0 else 0.0
        extra_lag = self.lags.get(station, self.lag + widening) - self.lag  # a cavity keeps the lag of its first pass
        longest_lag = 100 * self.step + 8 * half_width / speed
        if extra_lag < 0 or extra_lag > longest_lag or (acts and extra_lag * speed < missing):
            return False
        self._set_lag(station, self.lag + extra_lag)
        self.shift += extra_lag * speed
        z = visit.position + self.shift
        plane = z - half_width - travel
        is_short = plane < leg.finish + SHORT_GAP * speed * self.step
        if is_short and not acts:
            counters = [element_map for element_map in self.maps if element_map.is_probe]
            self.sections[-1].planes += [Plane(leg.exit + count.length, PROBE_PLANE, (count,)) for count in counters]
        elif not all(element_map.is_drift for element_map in self.maps):
            self.sections[-1].planes.append(Plane(plane, GAP_PLANE, tuple(self.maps), acts, leg.exit, z))
        if is_short:
            self.maps = []
        else:
            leg.merge = plane - travel
            self._end_leg(SECTION, visit.position, station).entrance = leg.entrance
        return True

    def _make_time(self, visit: Visit, station: Station) -> None:
        """A bunch must have cleared its latest stop before its head enters a new section."""
        margin = 4 * self.step
        arrival = visit.entry.time
        ample = max(self.busy_until + LENGTHENING * self.bunch_time, self.kicked_at + self.bunch_time) + margin
        self._set_lag(station, max(self.lag, ample - arrival, -arrival))
        if (short := self.busy_until + self.bunch_time + margin - (arrival + self.lag)) > 0:
            raise InputError(
                f"{self.last_key}: the way back to {station.key} is too short by {short:.4g} s: a "
                "bunch's head would be due there before its tail has left. Make it longer."
            )

    def _set_lag(self, station: Station, if_new: float) -> None:
        lag = self.lags.setdefault(station, if_new)
        if lag != self.lag:
            self.maps.append(delay_map(lag - self.lag))
        self.lag = lag

    def _extend(self, maps: Sequence[ElementMap]) -> None:
        for element_map in maps:
            if element_map.is_drift and self.maps and self.maps[-1].is_drift:
                self.maps[-1] = element_map._replace(length=self.maps[-1].length + element_map.length)
            else:
                self.maps.append(element_map.delayed(self.lag))

    def _end_leg(self, end: int, position: float, station: Station | None = None) -> Leg:
        self.legs.append(Leg(end, self.maps, position + self.shift, self.straight, self.lag, station=station))
        self.maps = []
        self.straight = True
        self.steppable = False
        return self.legs[-1]

    def _probes_in_order(self) -> list[int]:
        return sorted(range(len(self.probes)), key=lambda number: self.probes[number].position)

    def _probes_up_to(self, position: float) -> list[tuple[int, CurrentProbe]]:
        count = sum(self.probes[number].position <= position for number in self.unplaced)
        reached, self.unplaced = self.unplaced[:count], self.unplaced[count:]
        return [(number, self.probes[number]) for number in reached]

    def _count_ahead(self, here: float, end: float, within: str = "") -> None:
        """Count at the probes up to that position, as if particles drifted there from here. No drift is split."""
        for number, probe in self._probes_up_to(end):
            if within and probe.position > here:
                raise InputError(
                    f"{probe.key}.position: lies within {within}, which has a flight time but no places along it. "
                    "Move the probe."
                )
            is_after_drift = bool(self.maps) and self.maps[-1].is_drift
            ahead = probe.position - here + (self.maps[-1].length if is_after_drift else 0.0)
            self.maps.insert(len(self.maps) - is_after_drift, ElementMap(PROBE, number, ahead, -self.lag))

    def _count_beyond(self, visit: Visit, arc: Visit | None) -> None:
        """Probes beyond the end of a linac measure the beam as if it drifted on."""
        for number in self.unplaced:
            if arc and self.probes[number].position > visit.position + arc.length:
                raise InputError(
                    f"{self.probes[number].key}.position: the linac ends at {visit.position:.6g} m, and the beam is "
                    f"back at its start after {arc.length:.6g} m more, so it never gets there. Move the probe."
                )
        self._count_ahead(visit.position, inf)
