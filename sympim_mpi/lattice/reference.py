"""The reference particle: the bunch's centre, taken along the path without beam loading.

It meets each cavity's design field. The cavities' phases, the magnets' strengths and the matrices' times follow it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import degrees, pi

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.progress import Counter
from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.cavity.packing import CutField
from sympim_mpi.cavity.selection import select
from sympim_mpi.lattice.element_maps import ElementMap, delay_map, drift_map, focusing_map, matrix_map
from sympim_mpi.lattice.elements import Aperture, PathElement, Phasing, ReturnArc
from sympim_mpi.lattice.excitation import Amplitudes, Excitation, excite, meet_port
from sympim_mpi.lattice.focusing import UNFOCUSED, Acceleration, across, corrections, halves, is_negligible, of_point
from sympim_mpi.lattice.passage_map import DEVIATIONS, PassageMap, PassageMaps, ranges, thin_transits
from sympim_mpi.lattice.physics import ACROSS, KINETIC, TIME, Physics, Point
from sympim_mpi.lattice.plan import Plan
from sympim_mpi.lattice.route import KickCouplings, Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.thick import (
    MOST_CROSSING_STEPS,
    SAME_SPEED,
    ReferenceCrossing,
    check_crossing,
    field_of,
    rounded_speed,
    typical_point,
)
from sympim_mpi.lattice.tracing import carry
from sympim_mpi.rf.port import Port

Path = Sequence[PathElement | Station]


@dataclass(frozen=True)
class Start:
    """How the reference particle sets out."""

    point: Point
    wall_speed: float  # dz/dt, whose travel in one step is the macroparticle's length at the first wall
    delay: float = 0.0  # s, the time of the first slot
    is_continuous: bool = False
    is_untracked: bool = False  # if so it is taken as rigid, which serves for estimates, and nothing is compiled
    must_pass: bool = False  # whether its loss in a thick cavity is an error, and not just a warning
    in_ring: bool = False  # if so it is the design particle, which leaves each cavity as it came


@dataclass(frozen=True)
class _Tuning:
    """What the first passage settles of a cavity."""

    speeds: tuple[float, float]  # m/s, of entry and exit, which set the macroparticle's length
    gamma: float  # of the beam whose space charge it holds
    excitation: Excitation


def follow_reference(physics: Physics, path: Path, start: Start, plan: Plan) -> tuple[list[Visit], list[Excitation]]:
    """Collective. The visits along the path, and the excitation of each cavity in the order of their numbers."""
    walk = _Walk(physics, path, start, plan)
    counter = Counter("Taking the reference particle through element", len(path))
    for index, item in enumerate(path):
        counter.count()
        visit = walk.through_cavity(item, index) if isinstance(item, Station) else walk.through_element(item, index)
        walk.visits.append(visit)
        walk.here = visit.exit
        walk.position = 0.0 if item.starts_lap else visit.position + visit.length
    return walk.visits, [tuning.excitation for tuning in walk.tunings.values()]


class _Walk:
    def __init__(self, physics: Physics, path: Path, start: Start, plan: Plan) -> None:
        self.physics = physics
        self.path = path
        self.start = start
        self.plan = plan
        self.here = start.point  # the reference particle, whose place across the axis may be out of date
        self.position = 0.0  # m along the path
        self.lap_start = start.point.time
        self.visits: list[Visit] = []
        self.tunings: dict[Station, _Tuning] = {}
        self.fields: dict[Station, CutField] = {}
        self.first_met: dict[PathElement, Point] = {}
        self.passage_maps = PassageMaps(physics)
        self.last_cavity: Visit | None = None
        # Where its place across the axis was last known, and the maps since then.
        self.carried: tuple[Point, list[ElementMap]] = start.point, []
        self.exits: dict[Station, Point | None] = {}  # those that tuning has already tracked

    def through_element(self, element: PathElement, index: int) -> Visit:
        here = self.here
        if isinstance(element, ReturnArc):
            here, time = self._end_lap(element)
            maps = [matrix_map(element.matrix, time, here)]
        elif isinstance(element, Phasing):
            (time,) = self.plan.settle("phasings", lambda: [self._phasing_time(element, index)])
            maps = [delay_map(time)]
        else:
            first = self.first_met.setdefault(element, here)
            time = element.flight_time(here)
            maps = element.maps(self.physics, here, first)
        self.carried[1].extend(maps)
        is_plain = time == element.length / here.speed
        length = element.length if is_plain else time * here.speed
        return Visit(element, self.position, length, here, here.later(float(time)), tuple(maps))

    def _end_lap(self, arc: ReturnArc) -> tuple[Point, float]:
        """The reference particle as the plan has it at the end of the linac, and the time that is left for the arc."""
        in_linac, momentum = self.plan.settle("arcs", lambda: [self.here.time - self.lap_start, self.here.momentum])
        if arc.lap_time < in_linac:
            raise InputError(
                f"{arc.key}: {arc.lap_time:.4g} s is shorter than the linac, which the reference particle "
                f"takes {in_linac:.4g} s to pass. The time runs from z = 0 back to z = 0; make it longer."
            )
        kinetic = momentum**2 / (1 + (1 + momentum**2) ** 0.5)
        entry = self.here._replace(time=self.lap_start + in_linac, kinetic=kinetic)
        self.lap_start += arc.lap_time
        return entry, arc.lap_time - in_linac

    def _phasing_time(self, element: Phasing, index: int) -> float:
        here = self.here.later(element.flight_time(self.here))
        for item in self.path[index + 1 :]:
            if isinstance(item, Station):
                break
            if item.times_next_cavity:
                raise InputError(f"{element.key}: {item.key} also sets the time to the next cavity. Remove one.")
            here = here.later(item.flight_time(here))
        else:
            raise InputError(f"{element.key}: no cavity follows it, so there is no phase to set. Remove it.")
        if item not in self.tunings:
            stated = item.settings[0].phase_deg if item.settings else np.nan
            if not abs((stated - degrees(element.phase) + 180) % 360 - 180) < 1e-9:
                raise InputError(
                    f"{element.key}.phase_deg: the next cavity, {item.key}, is passed here for the first time, so it "
                    "is met at its own phase_deg whatever the path. State the phase there, or put this element "
                    "before a later passage."
                )
            return element.flight_time(self.here)
        voltage, frequency = self._voltage(item, here)
        if not voltage:
            raise InputError(
                f"{element.key}: the next cavity, {item.key}, has no voltage, and so no phase. Give it one."
            )
        # Round-off must not add a whole period to a path that is already right.
        turns = ((element.phase - np.angle(voltage)) / (2 * pi) + 1e-9) % 1 - 1e-9
        return float(element.flight_time(self.here) + turns / frequency)

    def through_cavity(self, station: Station, index: int) -> Visit:
        entry = Point(*self.plan.settle("entries", self._entry).tolist())
        if (last := self.last_cavity) and entry.time < last.exit.time - 1e-9 * station.length / c:
            raise InputError(
                f"{self.path[index - 1].key}: the flight time from {last.item.key} to {station.key} is negative, "
                f"{entry.time - last.exit.time:.4g} s. Make the way between them longer."
            )
        if station not in self.tunings:
            figures = self.plan.settle("cavities", lambda: self._tune(station, entry, index))
            entry_speed, exit_speed, gamma = figures[:3]
            excitation = Excitation.from_figures(figures[3:]).with_ports(self._ports(station, entry, entry_speed))
            self.tunings[station] = _Tuning((entry_speed, exit_speed), gamma, excitation)
        visit = self._thick(station, entry, index) if station.model == "thick" else self._mapped(station, entry)
        voltage = self.plan.settle("voltages", lambda: np.array([self._voltage(station, entry)[0]]).view(float))
        if self.start.in_ring:
            visit = visit._replace(exit=self.here.later(station.length / self.here.speed))
            self.carried = visit.exit, []
        self.last_cavity = visit._replace(voltage=complex(*voltage))
        return self.last_cavity

    def _entry(self) -> Point:
        """The reference particle with its place across the axis brought up to date."""
        point, maps = self.carried
        is_moved = any(element_map.steers for element_map in maps)
        if self.start.is_untracked or not maps or not (np.array(point)[ACROSS].any() or is_moved):
            return self.here
        x, y, _, ux, uy, _ = carry(self.physics, maps, point)[:, 0].tolist()
        entry = self.here._replace(x=x, y=y, ux=ux, uy=uy)
        # If an aperture has taken it, the phases are set for a particle on the axis.
        return entry if entry.is_moving else self.here._replace(x=0.0, y=0.0, ux=0.0, uy=0.0)

    def _ports(self, station: Station, entry: Point, first_speed: float) -> list[Port]:
        sign = np.sign(self.physics.species.charge)
        ports = []
        for port in station.ports:
            transits, arrival = self._transits(station, entry, first_speed, port.modes)
            ports.append(meet_port(station, port, transits, sign, arrival))
        return ports

    def _transits(
        self, station: Station, entry: Point, first_speed: float, modes: tuple[int, ...] = ()
    ) -> tuple[Amplitudes, float]:
        """Those of some modes, or the excited ones, for a rigid particle; and the time from which phases count."""
        modes = modes or station.excited
        excited = select(station.cavity, modes)
        drives = station.drive_frequencies[list(modes)]
        if station.model == "thin":
            centre_time = entry.time + station.length / (2 * entry.speed)
            return thin_transits(excited, drives, entry.full_speed, first_speed)[0], centre_time
        return excited.transit(entry.full_speed * excited.column("frequency") / drives), entry.time

    def _voltage(self, station: Station, entry: Point) -> tuple[complex, float]:
        """V e^{iφ} of the design field, summed over the modes that turn with the strongest; and their frequency."""
        if not station.settings:
            return 0j, 0.0
        tuning = self.tunings[station]
        excited = list(station.excited)
        transits, time = self._transits(station, entry, tuning.speeds[0])
        voltages = (
            -np.sign(self.physics.species.charge) * tuning.excitation.design_at(station, time)[excited] * transits
        )
        drives = station.drive_frequencies[excited]
        frequency = drives[np.abs(voltages).argmax()]
        return complex(voltages[drives == frequency].sum()), float(frequency)

    def _tune(self, station: Station, entry: Point, index: int) -> Reals:
        """The figures of a `_Tuning`."""
        physics = self.physics
        if station.model == "thin":
            speed = entry.full_speed
        else:
            is_first_cavity = not self.tunings
            speed = rounded_speed(self.start.wall_speed if is_first_cavity else entry.speed)
        exit_speed = speed
        # A continuous beam as a whole keeps its energy, however the RF swings the reference particle.
        gamma = (self.start.point if self.start.is_continuous else entry).gamma_along
        excitation = Excitation(*np.zeros((2, len(station.frequencies)), complex))
        if station.settings:
            transits, arrival = self._transits(station, entry, speed)
            ports = self._ports(station, entry, speed)
            excitation = excite(station, transits, ports, np.sign(physics.species.charge), entry.full_speed, arrival)
        has_crests = any(setting.phase_from == "crest" for setting in station.settings) and station.model != "thin"
        if self._is_tracked(station, index) and (station.model != "thin" or physics.transverse):
            check_crossing(physics, station, entry)
            if has_crests or station.model == "thick":
                crossing = ReferenceCrossing(physics, station, field_of(physics, station.cavity, (speed, speed), gamma))
                if has_crests:
                    excitation = crossing.on_crests(entry, excitation)
                    excitation = crossing.on_finer_crests(entry, excitation, speed)
            if station.model == "thick":
                leaving = self.exits[station] = crossing.exit(entry, excitation.design)
                if leaving and abs(leaving.speed / speed - 1) > SAME_SPEED:
                    exit_speed = rounded_speed(leaving.speed)
                    del self.exits[station]
        return np.concatenate([[speed, exit_speed, gamma], excitation.figures()])

    def _is_tracked(self, station: Station, index: int) -> bool:
        """In a last cavity that is too long for the run to cross, the way out matters to nothing."""
        is_needed = any(setting.phase_from == "crest" for setting in station.settings) or station.model != "thick"
        is_endless = index >= len(self.path) - 2 and station.length > MOST_CROSSING_STEPS * c * self.physics.clock.step
        return bool(station.settings) and not self.start.is_untracked and (is_needed or not is_endless)

    def _thick(self, station: Station, entry: Point, index: int) -> Visit:
        tuning = self.tunings[station]
        if station not in self.fields:
            self.fields[station] = field_of(self.physics, station.cavity, tuning.speeds, tuning.gamma)
        leaving = Point(*self.plan.settle("exits", lambda: self._thick_exit(station, entry, index)).tolist())
        # Where it was not tracked, it has yet to be carried across the cavity's length.
        is_carried = leaving[:TIME] != entry[:TIME] or leaving[TIME + 1 :] != entry[TIME + 1 :]
        self.carried = (leaving, []) if is_carried else (entry, [drift_map(station.length)])
        visit = Visit(station, self.position, station.length, entry, leaving, field=self.fields[station])
        if not (station.focusing and self._is_tracked(station, index)):
            return visit
        matrices = self.plan.settle("focusing", lambda: self._corrections(visit, station)).reshape(-1, 4, 4)
        if not len(matrices):  # it can then share a section with its neighbours, as at the end of a ring it must
            return visit
        before, after, both = (_about_axis(station, of_point(matrix)) for matrix in matrices)
        self.carried[1].append(both)
        return visit._replace(maps=(before,), maps_after=(after,))

    def _corrections(self, visit: Visit, station: Station) -> list[Reals]:
        """The matrices that give a thick cavity its stated focusing: before it, after it, and one after it for both."""
        assert station.focusing
        entry = visit.entry
        voltage = abs(self._voltage(station, entry)[0]) / self.physics.species.rest_voltage
        passage = Acceleration(station.length, entry.kinetic, visit.exit.kinetic - entry.kinetic, voltage)
        if is_negligible(self.physics, station.focusing, passage):
            return []
        crossing = ReferenceCrossing(self.physics, station, self.fields[station])
        tracked = across(crossing.matrix(entry, self.tunings[station].excitation.design))
        field_to_centre, _ = halves(self.physics, UNFOCUSED, passage)
        before, after = corrections(halves(self.physics, station.focusing, passage), field_to_centre, tracked)
        return [before, after, after @ tracked @ before @ np.linalg.inv(tracked)]

    def _thick_exit(self, station: Station, entry: Point, index: int) -> Point:
        if self._is_tracked(station, index):
            if station in self.exits:
                leaving = self.exits.pop(station)
            else:
                design = self.tunings[station].excitation.design
                leaving = ReferenceCrossing(self.physics, station, self.fields[station]).exit(entry, design)
            if leaving:
                return leaving
            lost = f"{station.key}: the reference particle is lost or turned back in this cavity"
            if self.start.must_pass:
                raise InputError(f"{lost}. Check its phase, its field and the beam's energy.")
            if any(isinstance(item, Station) for item in self.path[index + 1 :]):
                message = f"{lost}, so later phases follow one that keeps its speed. Check phase_deg and the field."
                warn(message)
        elif self.start.is_untracked:
            return self._rigid_exit(station, entry)
        return entry.later(station.length / entry.speed)

    def _rigid_exit(self, station: Station, entry: Point) -> Point:
        """An estimate. It gains the voltage, unless that would stop it."""
        typical = typical_point(self.physics, station, entry)
        leaving = entry._replace(
            kinetic=entry.kinetic + self._voltage(station, entry)[0].real / self.physics.species.rest_voltage
        )
        return (leaving if leaving.is_moving else entry).later(station.length / typical.speed)

    def _mapped(self, station: Station, entry: Point) -> Visit:
        half = station.length / 2
        to_centre = station.length / (2 * entry.speed)
        if self.start.is_untracked:
            leaving = self._rigid_exit(station, entry)
            self.carried = leaving, []
            return Visit(station, self.position, station.length, entry, leaving, (drift_map(station.length),))
        turned = np.exp(2j * pi * station.drive_frequencies * (entry.time + to_centre))
        design = self.tunings[station].excitation.design * turned
        made = PassageMap.from_figures(
            self.plan.settle("maps", lambda: self._passage_map(station, entry, design).figures())
        )
        # From the cavity's frame to the route's.
        centre = made.centre + np.array([station.x, station.y, entry.time + to_centre, 0, 0, 0])
        wall = _wall(station).maps(self.physics, entry, entry) if station.cavity.aperture != np.inf else []
        before = [*wall, drift_map(half)]
        after = [drift_map(half), *wall]
        unit = np.eye(6)
        if not np.array_equal(made.before, unit):
            before.append(_about_axis(station, made.before))
        if not np.array_equal(made.after, unit) or made.shift.any():
            if station.model == "thin":
                after.insert(0, _about_axis(station, made.after))
            else:
                after.insert(0, focusing_map(made.after, centre + made.kick, made.shift))
        kick = KickCouplings(made.couplings, (centre + made.kick / 2)[DEVIATIONS], design, *ranges(station, made))

        change = made.kick + made.shift
        gone_on = entry._replace(time=centre[TIME] + change[TIME], kinetic=entry.kinetic + change[KINETIC])
        if not gone_on.is_moving:
            raise InputError(
                f"{station.key}: the reference particle stops in this cavity, since it enters with "
                f"{entry.kinetic * self.physics.species.rest_energy:.6g} eV and loses more. Check the phase "
                "and the voltage."
            )
        # For the reference particle's place across the axis, the kick is one more map.
        kicking = focusing_map(unit, centre, made.kick)
        self.carried = entry, [drift_map(half), *before[len(wall) + 1 :], kicking, *after]
        leaving = gone_on.later(half / gone_on.speed)
        return Visit(station, self.position, station.length, entry, leaving, tuple(before), kick, tuple(after))

    def _passage_map(self, station: Station, entry: Point, design: Amplitudes) -> PassageMap:
        centre = entry
        if np.array(entry)[ACROSS].any():
            centre = Point(*carry(self.physics, [drift_map(station.length / 2)], entry)[:, 0].tolist())
        return self.passage_maps.of(station, centre, design, self.tunings[station].speeds[0])


def _about_axis(station: Station, matrix: Reals) -> ElementMap:
    """For a transverse matrix on a `Point`, which acts on the deviations from the cavity's axis."""
    return focusing_map(matrix, np.array([station.x, station.y, 0, 0, 0, 0]), np.zeros(6))


def _wall(station: Station) -> Aperture:
    wall = station.cavity.aperture
    if isinstance(wall, Rectangle):
        opening = Aperture(key=station.key, half_width=wall.width / 2, half_height=wall.height / 2)
    else:
        opening = Aperture(key=station.key, radius=wall)
    return replace(opening, offset_x=station.x, offset_y=station.y)
