"""The rate at which bunches come, and the range in which the step is looked for. `accuracy` finds it there."""

from math import ceil, inf, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.constants import c, epsilon_0

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import WEIGHT, Z, chunks
from sympim_mpi.builder.cavities import Cavities
from sympim_mpi.builder.source import Source, speed_of
from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.deck import Deck
from sympim_mpi.kernel.thick.layout import STATIC
from sympim_mpi.lattice.excitation import largest_gain
from sympim_mpi.lattice.physics import Clock
from sympim_mpi.lattice.station import Station

USUAL_ACCURACY = 1e-4
# Numbers of steps in the shortest period or transit time. The last three are for the usual accuracy.
FEWEST_STEPS = 5  # a deck that states fewer in a period is refused
FIRST_STEPS = 12  # where the search for the step starts; half as many serve for a transit
SEARCH_STEPS = 40  # the same for a threshold, in which each mode's growth counts however small the charge
UNTESTED_STEPS = 100  # for what no test particle can measure, such as a plasma oscillation
MOST_STEPS = 200  # where the search gives up
COARSE_STEPS = 20  # fewer than these for what is not measured draw a warning
STATIC_STEPS = 20  # per wavelength along z of the finest curl-free mode, at the usual accuracy
# A particle that starts almost at rest crosses the cathode to first order only, so a gun gets a shorter step.
GUN_GAIN = 100  # times the energy of entry, above which a cavity is a gun
GUN_REFINEMENT = 10
WITHOUT_CAVITIES = 1e-9  # s; a route of elements alone has no time to resolve


class StepRange(NamedTuple):
    """Steps in seconds. They are all the same if the deck states one."""

    longest: float
    shortest: float
    untested: float  # to take if the errors cannot be measured
    time: float  # s, the shortest period or transit time
    accuracy: float
    key: str  # that which sets the step
    is_demanded: bool = False  # whether the step follows from an accuracy that the deck states

    @property
    def likely(self) -> float:
        """For estimates that are made without tracking."""
        return sqrt(self.longest * self.untested)


def clock_of(step: float, rate: float) -> Clock:
    """In a train, the step is shortened until a slot is a whole number of steps."""
    return Clock(float(1 / (rate * ceil((1 - 1e-9) / (rate * step))) if rate else step), rate)


def slot_frequency(deck: Deck, stations: list[Station]) -> float | None:
    """The rate of a train's slots, or of the periods into which a continuous beam is cut."""
    if deck.beam.form != "continuous":
        return deck.beam.train.frequency if deck.beam.train else None
    driven = [port.network.frequency for station in stations for port in station.ports if port.is_driven]
    resonant = [frequency for station in stations for frequency in station.frequencies if frequency]
    frequency = deck.beam.frequency or (driven[0] if driven else min(resonant, default=None))
    if frequency is None:
        raise InputError("beam.frequency: missing, and there is no resonant mode to take it from. Add it.")
    return float(frequency)


def step_range(deck: Deck, cavities: Cavities, source: Source, ranks: Ranks) -> StepRange:
    """Collective."""
    highest, culprit = _highest_frequency(cavities.stations)
    period = 1 / highest if highest else inf
    crossing, collective = _other_times(deck, cavities, source, ranks)
    natural = min(period, crossing, collective)
    run = deck.run
    accuracy = run.accuracy or USUAL_ACCURACY
    if not run.step and not run.steps_per_period:
        finer = sqrt(USUAL_ACCURACY / accuracy)  # errors go as the square of the step
        if deck.beam.form == "continuous":  # whose cavities reach voltages that are not known before the run
            collective = min(collective, period)
        first = SEARCH_STEPS * max(1.0, finer) if cavities.as_maps else FIRST_STEPS
        longest = min(min(period, 2 * crossing) / first, collective / max(UNTESTED_STEPS * finer, FIRST_STEPS))
        shortest, untested = (min(longest, natural / (count * finer)) for count in (MOST_STEPS, UNTESTED_STEPS))
        return StepRange(longest, shortest, untested, natural, accuracy, "run.accuracy", bool(run.accuracy))

    step = run.step or (period if highest else natural) / (run.steps_per_period or 1)
    key = "run.step" if run.step else "run.steps_per_period"
    if step * FEWEST_STEPS > period * (1 + 1e-9):
        raise InputError(
            f"{key}: a step of {step:.3g} s is too long for {culprit}, whose period is {period:.3g} s. "
            f"Take at least {FEWEST_STEPS} steps per period, or remove the key to have the step chosen."
        )
    if step * COARSE_STEPS > collective * (1 + 1e-9):
        warn(
            f"{key}: only {collective / step:.3g} steps cover the shortest plasma or cyclotron oscillation, or five "
            "of the finest waves of space charge, so expect errors of several per cent."
        )
    return StepRange(step, step, step, natural, accuracy, key)


def _highest_frequency(stations: list[Station]) -> tuple[float, str]:
    """Of all modes and generators, in Hz; and whose it is."""
    candidates = [(0.0, "")]
    for station in stations:
        mode = station.cavity.modes[station.frequencies.argmax()]
        candidates.append((station.frequencies.max(), f"{mode.name} of {station.key}"))
        candidates.append((station.drive_frequencies.max(), f"the generator of {station.key}"))
    return max(candidates, key=lambda candidate: candidate[0])


def _other_times(deck: Deck, cavities: Cavities, source: Source, ranks: Ranks) -> tuple[float, float]:
    """Times that the step must resolve: the shortest of crossing a cavity, and of space charge and the solenoid."""
    species = deck.beam.particle
    speed = speed_of(source.reference)
    gamma = first_gamma = sqrt(1 + source.reference[3:] @ source.reference[3:])
    crossings = [] if cavities.stations else [WITHOUT_CAVITIES]
    collective = [inf]
    sizes = _rms_sizes(source, ranks) if any(spec.space_charge for spec in cavities.specs.values()) else np.zeros(3)
    for station in cavities.stations:
        crossings.append(station.cavity.length / speed)
        if STATIC in station.cavity.components and (indices := cavities.specs[station.key].space_charge):
            m, n, p = indices
            collective.append(2 * station.cavity.length / (p * speed) * UNTESTED_STEPS / STATIC_STEPS)
            # The modes see no bunch as smaller than their finest half wavelength.
            wall = station.cavity.aperture
            finest = (wall.width / m, wall.height / n) if isinstance(wall, Rectangle) else (wall / n, wall / n)
            volume = np.maximum(sqrt(12) * sizes, (*finest, station.cavity.length / p)).prod()
            if source.charge:
                plasma = abs(species.charge) * source.charge / (volume * epsilon_0 * species.mass * first_gamma)
                collective.append(2 * pi / sqrt(plasma))
        if gain := largest_gain(station):
            if gain > GUN_GAIN * (gamma - 1) * species.rest_voltage:
                crossings.append(1 / (GUN_REFINEMENT * station.frequencies[station.frequencies > 0].min()))
            gamma += gain / species.rest_voltage
            speed = c * sqrt(1 - gamma**-2)
    if deck.run.solenoid_field:
        collective.append(2 * pi * first_gamma * species.mass / abs(species.charge * deck.run.solenoid_field))
    return float(min(crossings)), float(min(collective))


def _rms_sizes(source: Source, ranks: Ranks) -> Reals:
    sums = np.zeros(3)
    for chunk in chunks(source.particles):
        sums += (chunk[: Z + 1] - source.means[: Z + 1, None]) ** 2 @ chunk[WEIGHT]
    sizes: Reals = np.sqrt(ranks.sum(sums))
    return sizes
