"""Takes a machine's figures to the checks of `model_range`."""

from math import hypot, inf, pi, sqrt

import numpy as np
from scipy.constants import c

from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.ports import check_chain, check_port
from sympim_mpi.builder.source import Source, bunch_sizes
from sympim_mpi.builder.walls import check_leaks
from sympim_mpi.cavity.eigenmodes import Rectangle
from sympim_mpi.deck import Cavity, Deck
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.lattice import model_range
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.passage_map import focusing_slope
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station


def check_models(
    deck: Deck, machine: Machine, cavities: Cavities, *, loaded: bool, off_axis: bool, for_search: bool
) -> None:
    """At the start of a run, for the first cavity of each [[cavity]] table."""
    beam, train, rate = deck.beam, deck.beam.train, machine.physics.clock.slot_frequency
    slots = min((train and train.count) or inf, (deck.run.duration or inf) * rate) if rate else 1
    slots = inf if for_search or deck.ring else slots
    filled = float(np.mean(np.array(train.pattern) > 0)) if train else 1.0
    firsts = {station.key: station for station in reversed(machine.route.stations)}
    visits: dict[Station, list[Visit]] = {station: [] for station in reversed(firsts.values())}
    for visit in machine.route.passages:
        if isinstance(visit.item, Station):
            visits.get(visit.item, []).append(visit)
            # A search needs only the map's linear part, which is exact, where the deck itself has the cavity stepped.
            if (cavities.specs[visit.item.key].model or deck.run.model) != "thick":
                model_range.check_passage_map(visit)
    start, tubes = machine.route.visits[0].entry, []
    for station, own in sorted(visits.items(), key=lambda pair: pair[0].number):
        key, spec, cavity = station.key, cavities.specs[station.key], station.cavity
        speeds = [own[0].entry.speed, own[0].exit.speed]
        scaled, stated, excited = np.zeros((3, len(cavity.modes)), bool)
        scaled[:], stated[:] = cavity.column("lumped"), spec.design_beta is not None
        for index, mode in enumerate(spec.mode):
            scaled[index], excited[index] = bool(mode.r_over_q), mode.is_excited
            stated[index] |= mode.design_beta is not None
            if train and excited[index] and (not deck.ring or mode.azimuthal):
                frequency = mode.generator_frequency or cavity.modes[index].frequency
                model_range.check_bunch_rate(f"{key}.mode.{index}", frequency, rate, train.pattern, slots)
        if key in cavities.walls:
            if slots > 1:
                check_leaks(key, cavities.walls[key])
            points = (point for visit in own for point in (visit.entry, visit.exit))
            if max(hypot(point.x - station.x, point.y - station.y) for point in points) > cavity.series_radius:
                model_range.warn_beyond_series(station)
        for port in machine.route.excitations[station.number].ports:
            check_port(port, 0.0 if for_search else _duration(machine))
            if port.is_chain:
                check_chain(port, spec, beam.current or 0.0)
            if train and port.is_chain and port.is_driven:
                model_range.check_bunch_rate(key, port.network.frequency, rate, train.pattern, slots)
        # The thin model takes a lumped mode's R/Q as it is stated, at any speed.
        if station.model != "thin" or not cavity.column("lumped").all():
            model_range.check_design_speed(key, cavity, speeds, scaled=scaled, stated=stated)
        if loaded and station.model == "thick":
            model_range.check_lumped_shapes(
                key, cavity, station.rates, max(speeds), bunch_rate=rate * filled, bunches=max(1, slots * filled),
                off_axis=off_axis, excited=excited,
            )  # fmt: skip
        if spec.space_charge and not for_search:
            # In a klystron the reference particle swings with the RF, and the beam as a whole does not.
            gamma = (start if beam.form == "continuous" else own[0].entry).gamma_along
            tubes.append((_filling(deck, spec, station), key, gamma))
            if beam.form != "continuous" or own[0].entry.uz >= 2 * start.uz:
                met = [point.gamma_along for visit in own for point in (visit.entry, visit.exit)]
                model_range.check_tube_gamma(key, gamma, met)
    if tubes and beam.current and beam.voltage:
        filling, key, gamma = min(tubes, key=lambda tube: tube[0])
        model_range.check_depression(key, beam.current, beam.voltage, gamma, filling)


def check_bunch_in_maps(machine: Machine, source: Source, ranks: Ranks) -> None:
    """Collective. For the first passage through each table's cavity, if that is a map with a design field."""
    firsts = {visit.item.key: visit for visit in reversed(machine.route.passages)}
    visits = [visit for visit in reversed(firsts.values()) if visit.kick and visit.kick.design.any()]
    if not visits or source.total < 2:
        return
    sizes, emittances, length = bunch_sizes(source, ranks)
    plane, light_time = sizes.argmax(), length * c / machine.route.visits[0].entry.speed
    for visit in visits:
        assert isinstance(visit.item, Station)
        added = sizes[plane] ** 2 * light_time * focusing_slope(machine.physics, visit)
        model_range.check_rf_emittance(visit.item, added, emittances[plane])


def _duration(machine: Machine) -> float:
    """About how long the run lasts, in s. Of one that never ends, only the delay counts."""
    slots, steps = machine.slots, machine.last_step
    if steps == NEVER:
        count = min(slots.count or NEVER, machine.max_steps * len(slots.pattern))
        steps = 0 if count >= NEVER else int(count * slots.steps_apart + machine.flight_steps)
    return max(0.0, machine.delay + steps * machine.physics.clock.step)


def _filling(deck: Deck, spec: Cavity, tube: Station) -> float:
    """The beam's radius over the tube's. The modes see no beam as narrower than their finest lobe."""
    wall, (_, finest, _) = tube.cavity.aperture, spec.space_charge or (1, 1, 1)
    radius = sqrt(wall.width * wall.height / pi) if isinstance(wall, Rectangle) else wall
    return max(max(deck.beam.radius or 0.0, deck.beam.particle_radius) / radius, 0.5 / finest)
