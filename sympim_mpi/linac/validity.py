"""Takes a line's figures to the checks of `model_range`."""

from math import inf, pi, sqrt

import numpy as np
from scipy.constants import c

from sympim_mpi import model_range
from sympim_mpi.beam.particles import UZ
from sympim_mpi.cavity.eigenmodes import Rectangle
from sympim_mpi.deck import Deck
from sympim_mpi.linac.line import Line
from sympim_mpi.linac.reference import Orbit
from sympim_mpi.linac.source import gamma_along, speed_of
from sympim_mpi.linac.stations import Station, is_excited


def check_models(orbit: Orbit, *, loaded: bool, off_axis: bool, endless: bool) -> None:
    """At the start of a run, for the first copy of each [[cavity]] table."""
    line, deck = orbit.line, orbit.line.deck
    beam, train, rate = deck.beam, deck.beam.train, line.clock.slot_frequency
    slots = min((train and train.count) or inf, (deck.run.duration or inf) * rate) if rate else 1
    slots = inf if endless else slots
    filled = float(np.mean(np.array(train.pattern) > 0)) if train else 1.0
    seen: set[str] = set()
    for number, element in enumerate(line.elements):
        station = element.station
        if station.key in seen:
            continue
        seen.add(station.key)
        key, spec, cavity = station.key, station.spec, station.cavity
        crossings = [side[number].phase for side in (*orbit.entries, *orbit.exits)]
        speeds = [speed_of(side[0][number].phase) for side in (orbit.entries, orbit.exits)]
        scaled, stated, excited = np.zeros((3, len(cavity.modes)), bool)
        scaled[:], stated[:] = cavity.column("lumped"), spec.design_beta is not None
        for index, mode in enumerate(spec.mode):
            scaled[index], excited[index] = bool(mode.r_over_q), is_excited(mode)
            stated[index] |= mode.design_beta is not None
            if train and excited[index]:
                frequency = mode.generator_frequency or cavity.modes[index].frequency
                model_range.check_bunch_rate(f"{key}.mode.{index}", frequency, rate, train.pattern, slots)
        model_range.check_design_speed(key, cavity, speeds, scaled=scaled, stated=stated)
        if loaded and deck.run.model != "thin":
            model_range.check_lumped_shapes(
                key, cavity, station.rates, max(speeds), bunch_rate=rate * filled, bunches=max(1, slots * filled),
                off_axis=off_axis, excited=excited,
            )  # fmt: skip
        # In a klystron the reference particle swings with the RF, and the beam as a whole does not.
        swings = beam.form == "continuous" and crossings[0][UZ] < 2 * orbit.entries[0][0].phase[UZ]
        if spec.space_charge and not swings:
            model_range.check_tube_gamma(key, element.gamma, [gamma_along(phase) for phase in crossings])
    tubes = [element for element in line.elements if element.station.spec.space_charge]
    if tubes and beam.current and beam.voltage:
        widest = min(tubes, key=lambda tube: _filling(deck, tube.station))
        filling = _filling(deck, widest.station)
        model_range.check_depression(widest.station.key, beam.current, beam.voltage, widest.gamma, filling)


def _filling(deck: Deck, tube: Station) -> float:
    """The beam's radius over the tube's. The modes see no beam as narrower than their finest lobe."""
    wall, (_, finest, _) = tube.cavity.aperture, tube.spec.space_charge or (1, 1, 1)
    radius = sqrt(wall.width * wall.height / pi) if isinstance(wall, Rectangle) else wall
    return max(max(deck.beam.radius or 0.0, deck.beam.particle_radius) / radius, 0.5 / finest)


def check_tube_settled(line: Line, output: int, time: float) -> None:
    """For a tube whose output is that of the cavity with this number."""
    beam, rates = line.deck.beam, []
    for element in line.elements[: output + 1]:
        station = element.station
        nearest = np.abs(station.frequencies - line.clock.slot_frequency).argmin()
        if station.rates[nearest]:
            rates.append(float(station.rates[nearest]))
    gamma = 1 + (beam.voltage or 0.0) / line.species.rest_voltage
    flight = line.elements[output].station.end / (c * sqrt(1 - gamma**-2))
    if rates:
        model_range.check_settled(time - flight, rates)
