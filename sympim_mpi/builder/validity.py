"""Takes a machine's figures to the checks of `model_range`."""

from math import hypot, inf, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.ports import check_chain, check_port
from sympim_mpi.builder.walls import check_leaks
from sympim_mpi.cavity.eigenmodes import Rectangle
from sympim_mpi.deck import Cavity, Deck
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.lattice import model_range
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.passage_map import focusing_slope
from sympim_mpi.lattice.physics import Point
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station


def check_models(
    deck: Deck, machine: Machine, cavities: Cavities, *, loaded: bool, off_axis: bool, for_search: bool
) -> None:
    """At the start of a run, for the first cavity of each [[cavity]] table."""
    bunches = _Bunches.of(deck, machine, is_unending=for_search or bool(deck.ring))
    for visit in machine.route.cavity_visits:
        # A search needs only the map's linear part, which is exact, where the deck itself has the cavity stepped.
        if (cavities.specs[visit.item.key].model or deck.run.model) != "thick":
            model_range.check_passage_map(visit)
    tubes = []
    for station, visits in _visits_to_first_copies(machine).items():
        spec = cavities.specs[station.key]
        _check_rates_of_modes(deck, station, spec, bunches)
        if station.key in cavities.walls:
            if bunches.slots > 1:
                check_leaks(station.key, cavities.walls[station.key])
            _check_series_radius(station, visits)
        for port in machine.route.excitations[station.number].ports:
            check_port(port, 0.0 if for_search else _duration(machine))
            if port.is_chain:
                check_chain(port, spec, deck.beam.current or 0.0)
                if port.is_driven:
                    bunches.check_rate(station.key, port.network.frequency)
        speeds = [visits[0].entry.speed, visits[0].exit.speed]
        _check_design_speed(station, spec, speeds)
        if loaded and station.model == "thick":
            _check_lumped_shapes(station, spec, max(speeds), bunches, off_axis)
        if spec.space_charge and not for_search:
            gamma = _check_tube(deck, station, visits, machine.route.visits[0].entry)
            tubes.append((_filling(deck, spec, station), station.key, gamma))
    if tubes and deck.beam.current and deck.beam.voltage:
        filling, key, gamma = min(tubes, key=lambda tube: tube[0])
        model_range.check_depression(key, deck.beam.current, deck.beam.voltage, gamma, filling)


class _Bunches(NamedTuple):
    """When the bunches come."""

    slot_rate: float  # Hz; 0 for a single bunch
    slots: float  # how many the run has; it may be infinite
    pattern: tuple[float, ...]  # empty without a train

    @classmethod
    def of(cls, deck: Deck, machine: Machine, *, is_unending: bool) -> "_Bunches":
        train = deck.beam.train
        rate = machine.physics.clock.slot_frequency
        slots = min((train and train.count) or inf, (deck.run.duration or inf) * rate) if rate else 1
        return cls(rate, inf if is_unending else slots, train.pattern if train else ())

    @property
    def filled_share(self) -> float:
        return float(np.mean(np.array(self.pattern) > 0)) if self.pattern else 1.0

    def check_rate(self, key: str, frequency: float) -> None:
        if self.pattern:
            model_range.check_bunch_rate(key, frequency, self.slot_rate, self.pattern, self.slots)


def _visits_to_first_copies(machine: Machine) -> dict[Station, list[Visit]]:
    """For the first cavity of each table, in the order of their numbers."""
    firsts: dict[str, Station] = {}
    for station in machine.route.stations:
        firsts.setdefault(station.key, station)
    visits: dict[Station, list[Visit]] = {station: [] for station in firsts.values()}
    for visit in machine.route.visits:
        if isinstance(visit.item, Station) and visit.item in visits:
            visits[visit.item].append(visit)
    return visits


def _check_rates_of_modes(deck: Deck, station: Station, spec: Cavity, bunches: _Bunches) -> None:
    for index, mode in enumerate(spec.mode):
        if mode.is_excited and (not deck.ring or mode.azimuthal):
            frequency = mode.generator_frequency or station.cavity.modes[index].frequency
            bunches.check_rate(f"{station.key}.mode.{index}", frequency)


def _check_series_radius(station: Station, visits: list[Visit]) -> None:
    points = (point for visit in visits for point in (visit.entry, visit.exit))
    if max(hypot(point.x - station.x, point.y - station.y) for point in points) > station.cavity.series_radius:
        model_range.warn_beyond_series(station)


def _check_design_speed(station: Station, spec: Cavity, speeds: list[float]) -> None:
    scaled = np.array(station.cavity.column("lumped"), bool)
    if station.model == "thin" and scaled.all():  # it takes a lumped mode's R/Q as it is stated, at any speed
        return
    stated = np.full(len(scaled), spec.design_beta is not None)
    for index, mode in enumerate(spec.mode):
        scaled[index] = bool(mode.r_over_q)
        stated[index] |= mode.design_beta is not None
    model_range.check_design_speed(station.key, station.cavity, speeds, scaled=scaled, stated=stated)


def _check_lumped_shapes(station: Station, spec: Cavity, speed: float, bunches: _Bunches, off_axis: bool) -> None:
    excited = np.zeros(len(station.cavity.modes), bool)
    excited[: len(spec.mode)] = [mode.is_excited for mode in spec.mode]
    model_range.check_lumped_shapes(
        station.key, station.cavity, station.rates, speed, bunch_rate=bunches.slot_rate * bunches.filled_share,
        bunches=max(1, bunches.slots * bunches.filled_share), off_axis=off_axis, excited=excited,
        has_short_range=bool(station.short_range),
    )  # fmt: skip


def _check_tube(deck: Deck, tube: Station, visits: list[Visit], start: Point) -> float:
    """Returns the γ for which its space charge is weighted."""
    # In a klystron the reference particle swings with the RF, and the beam as a whole does not.
    is_continuous = deck.beam.form == "continuous"
    gamma = (start if is_continuous else visits[0].entry).gamma_along
    if not is_continuous or visits[0].entry.uz >= 2 * start.uz:
        met = [point.gamma_along for visit in visits for point in (visit.entry, visit.exit)]
        model_range.check_tube_gamma(tube.key, gamma, met)
    return gamma


def check_bunch_in_maps(machine: Machine) -> None:
    """For the first passage through each table's cavity, if that is a map with a design field."""
    firsts = machine.route.first_visits
    visits = [visit for visit in reversed(firsts.values()) if visit.kick and visit.kick.design.any()]
    if not visits or machine.macroparticles < 2 or not machine.initial_sizes:
        return
    sizes, emittances = np.reshape(machine.initial_sizes[:4], (2, 2))
    plane = sizes.argmax()
    light_time = (
        machine.initial_sizes.sigma_z * c / machine.route.visits[0].entry.speed
    )  # c times the bunch's rms duration
    for visit in visits:
        assert isinstance(visit.item, Station)
        added = sizes[plane] ** 2 * light_time * focusing_slope(machine.physics, visit)
        model_range.check_rf_emittance(visit.item, added, emittances[plane])


def _duration(machine: Machine) -> float:
    """About how long the run lasts, in s. Of one that never ends, only the delay counts."""
    slots = machine.slots
    steps = machine.last_step
    if steps == NEVER:
        count = min(slots.count or NEVER, machine.max_steps * len(slots.pattern))
        steps = 0 if count >= NEVER else int(count * slots.steps_apart + machine.flight_steps)
    return max(0.0, machine.delay + steps * machine.physics.clock.step)


def _filling(deck: Deck, spec: Cavity, tube: Station) -> float:
    """The beam's radius over the tube's. The modes see no beam as narrower than their finest lobe."""
    wall = tube.cavity.aperture
    _, finest, _ = spec.space_charge or (1, 1, 1)
    radius = sqrt(wall.width * wall.height / pi) if isinstance(wall, Rectangle) else wall
    return max(max(deck.beam.radius or 0.0, deck.beam.particle_radius) / radius, 0.5 / finest)
