"""Groups the reference particle's visits into the legs that bunches take.

Thick cavities share a section when only drifts and magnets lie between them. A bunch is stepped across such a gap
only while it is in two cavities at once. Otherwise it waits, and takes the gap's elements as one transport.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.kernel import layout
from sympim_mpi.kernel.layout import MONITOR, PASSAGE, PROBE, SECTION
from sympim_mpi.lattice.elements import ElementMap, Monitor, delay_map
from sympim_mpi.lattice.excitation import Excitation
from sympim_mpi.lattice.physics import Physics
from sympim_mpi.lattice.route import Leg, Plane, Route, Section, Visit
from sympim_mpi.lattice.station import Station

SHORT_GAP = 24  # steps; across fewer, to step a bunch is cheaper than to send it
LENGTHENING = 3  # a bunch may grow this many times longer before it is in two sections at once


class Probe(NamedTuple):
    key: str
    position: float  # m along the path
    frequency: float  # Hz


def lay_out(
    physics: Physics,
    visits: list[Visit],
    excitations: list[Excitation],
    probes: Sequence[Probe],
    bunch_time: float,
    *,
    step_all_gaps: bool = False,
    closes: bool = False,
) -> Route:
    """For bunches that take that many seconds to pass a plane. The last visit is to a monitor."""
    plan = _Legs(physics, probes, bunch_time, step_all_gaps)
    plan.busy_until = 0.0 if closes else -inf  # in a ring, a bunch comes from the last monitor
    for visit, following in zip(visits, [*visits[1:], None], strict=True):
        if closes:
            plan.catch_up(visit)
        if isinstance(visit.item, Monitor):
            plan.add_monitor(visit, following)
        elif not isinstance(visit.item, Station):
            plan.add_element(visit)
        elif visit.field:
            plan.add_thick(visit, visit.item)
        else:
            plan.add_passage(visit, visit.item)
    harmonics = tuple(probe.frequency for probe in probes)
    return Route(list(plan.lags), excitations, plan.legs, plan.sections, list(plan.lags.values()), visits, harmonics)


class _Legs:
    def __init__(self, physics: Physics, probes: Sequence[Probe], bunch_time: float, step_all_gaps: bool) -> None:
        self.step, self.probes, self.bunch_time, self.step_all_gaps = (
            physics.clock.step,
            probes,
            bunch_time,
            step_all_gaps,
        )
        self.legs: list[Leg] = []
        self.sections: list[Section] = []
        self.lags: dict[Station, float] = {}
        self.first_positions: dict[Station, float] = {}
        self.unplaced = sorted(range(len(probes)), key=lambda number: probes[number].position)
        # The leg that is being gathered.
        self.maps: list[ElementMap] = []
        self.last_key, self.straight, self.steppable = "route", True, False
        self.lag = 0.0  # of the clock at the latest stop
        self.shift = 0.0  # z there, less the position along the path
        self.busy_until = -inf  # the clock's time at which the reference particle left the latest section or monitor
        self.kicked_at = -inf  # and at which it had its latest kick

    def catch_up(self, visit: Visit) -> None:
        """A turn must last one revolution, so a ring's clock gives up its lag where there is time to spare."""
        if self.lag and visit.entry.time > max(self.busy_until, self.kicked_at) + 2 * LENGTHENING * self.bunch_time:
            self.maps.append(delay_map(-self.lag))
            self.lag, self.steppable = 0.0, False

    def add_element(self, visit: Visit) -> None:
        self.last_key = visit.item.key
        has_places = visit.length == visit.item.length
        if visit.item.starts_lap:
            self.unplaced = sorted(range(len(self.probes)), key=lambda number: self.probes[number].position)
        elif self.step_all_gaps:
            self._count_at_planes(visit.position + visit.length)
        else:
            self._count_ahead(visit.position, visit.position + visit.length, "" if has_places else visit.item.key)
        self.straight &= has_places
        self.steppable &= all(own.is_steppable for own in visit.maps)
        self._extend(visit.maps)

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
            leg = self._end_leg(PASSAGE, centre)
            leg.station, leg.kick, self.kicked_at = station, visit.kick, visit.centre_time + self.lag
        self._extend(visit.maps_after)
        self._count_ahead(visit.position + visit.length, visit.position + visit.length)

    def add_thick(self, visit: Visit, station: Station) -> None:
        assert visit.field
        first_position, half_width = self.first_positions.setdefault(station, visit.position), visit.field.widths[0] / 2
        if not (self.steppable and self._join(visit, station, half_width)):
            self._make_time(visit, station)
            self.shift = first_position - visit.position
            self.sections.append(Section())
            self._end_leg(SECTION, visit.position, station).entrance = first_position - half_width
        leg, z = self.legs[-1], visit.position + self.shift
        if leg.position == z:
            leg.section, leg.lead_in = len(self.sections) - 1, half_width
        self.sections[-1].cavities.append((station, visit.field, z))
        reach = max(visit.field.eigenmodes.extent(axis) for axis in visit.field.eigenmodes.components or [0])
        leg.exit, leg.finish = z + station.length, max(leg.finish, z + reach + visit.field.widths[1] / 2)
        self._count_at_planes(visit.position + visit.length)
        self.steppable, self.busy_until = True, visit.exit.time + self.lag

    def _join(self, visit: Visit, station: Station, half_width: float) -> bool:
        """Continue the section into this cavity, if its clock allows that."""
        leg, speed = self.legs[-1], visit.entry.speed
        travel = 1.25 * min(c, 2 * speed) * self.step  # at most, in one step
        acts = any(own.acts for own in self.maps)
        # The gap's elements act at one plane, which no field may reach. Too short a gap is widened by a lag.
        missing = leg.finish + travel + half_width - (visit.position + self.shift)
        extra = self.lags.get(station, self.lag + (2 * missing / speed if acts and missing > 0 else 0.0)) - self.lag
        if self.step_all_gaps:
            extra = 0.0
        elif extra < 0 or extra > 100 * self.step + 8 * half_width / speed or (acts and extra * speed < missing):
            return False
        self._set_lag(station, self.lag + extra)
        self.shift += extra * speed
        z = visit.position + self.shift
        plane = leg.finish if self.step_all_gaps else z - half_width - travel
        is_short = self.step_all_gaps or plane < leg.finish + SHORT_GAP * speed * self.step
        if is_short and not acts:
            for own in self.maps:
                if own.is_probe:
                    self.sections[-1].planes.append(Plane(leg.exit + own.length, layout.PROBE_PLANE, (own,)))
        elif any(not own.is_drift for own in self.maps):
            self.sections[-1].planes.append(Plane(plane, layout.GAP_PLANE, tuple(self.maps), acts, leg.exit, z))
        if is_short:
            self.maps = []
        else:
            leg.merge = plane - travel
            self._end_leg(SECTION, visit.position, station).entrance = leg.entrance
        return True

    def _make_time(self, visit: Visit, station: Station) -> None:
        """A bunch must have cleared its latest stop before its head enters a new section."""
        margin, arrival = 4 * self.step, visit.entry.time
        ample = max(self.busy_until + LENGTHENING * self.bunch_time, self.kicked_at + self.bunch_time) + margin
        self._set_lag(station, max(self.lag, ample - arrival, -arrival))
        if (short := self.busy_until + self.bunch_time + margin - (arrival + self.lag)) > 0 and not self.step_all_gaps:
            raise InputError(
                f"{self.last_key}: the way back to {station.key} is too short by {short:.4g} s: a "
                "bunch's head would be due there before its tail has left. Make it longer."
            )

    def _set_lag(self, station: Station, if_new: float) -> None:
        lag = self.lags.setdefault(station, 0.0 if self.step_all_gaps else if_new)
        if lag != self.lag:
            self.maps.append(delay_map(lag - self.lag))
        self.lag = lag

    def _extend(self, maps: Sequence[ElementMap]) -> None:
        for own in maps:
            if own.is_drift and self.maps and self.maps[-1].is_drift:
                self.maps[-1] = own._replace(length=self.maps[-1].length + own.length)
            else:
                self.maps.append(own.delayed(self.lag))

    def _end_leg(self, stop: int, position: float, station: Station | None = None) -> Leg:
        self.legs.append(Leg(stop, self.maps, position + self.shift, self.straight, self.lag, station=station))
        self.maps, self.straight, self.steppable = [], True, False
        return self.legs[-1]

    def _probes_up_to(self, position: float) -> list[tuple[int, Probe]]:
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

    def _count_at_planes(self, end: float) -> None:
        for number, probe in self._probes_up_to(end):
            counter = ElementMap(PROBE, number, time=-self.lag)
            self.sections[-1].planes.append(Plane(probe.position + self.shift, layout.PROBE_PLANE, (counter,)))

    def _count_beyond(self, visit: Visit, arc: Visit | None) -> None:
        """Probes beyond the end of a linac measure the beam as if it drifted on."""
        if self.step_all_gaps:
            self.legs[-1].finish = max([self.legs[-1].finish, *(self.probes[n].position for n in self.unplaced)])
            return self._count_at_planes(inf)
        for number in self.unplaced:
            if arc and self.probes[number].position > visit.position + arc.length:
                raise InputError(
                    f"{self.probes[number].key}.position: the linac ends at {visit.position:.6g} m, and the beam is "
                    f"back at its start after {arc.length:.6g} m more, so it never gets there. Move the probe."
                )
        self._count_ahead(visit.position, inf)
