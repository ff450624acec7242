"""The choice of the step, and of the rate at which bunches come."""

import warnings
from math import ceil, inf, pi, sqrt

import numpy as np
from scipy.constants import c, epsilon_0

from sympim_mpi.beam.particles import WEIGHT, Z, chunks
from sympim_mpi.build.cavities import Cavities
from sympim_mpi.build.source import Source, speed_of
from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.kernel.field_layout import PHI
from sympim_mpi.lattice.excitation import largest_gain
from sympim_mpi.lattice.physics import Clock
from sympim_mpi.lattice.station import Station
from sympim_mpi.parallel import Ranks

STEPS_PER_PERIOD = 100  # by default; also per transit time, and per plasma period
FEWEST_STEPS, COARSE_STEPS = (
    5,
    20,
)  # per period: below the first a deck is refused, below the second warned of
# A particle that starts almost at rest crosses the cathode to first order only, so a gun gets a shorter step.
GUN_GAIN, GUN_REFINEMENT = 100, 10
WITHOUT_CAVITIES = 1e-9  # s; a route of elements alone has no time to resolve
STATIC_STEPS = 20  # per wavelength along z of the finest curl-free mode


def slot_frequency(deck: Deck, stations: list[Station]) -> float | None:
    """The rate of a train's slots, or of the periods into which a continuous beam is cut."""
    if deck.beam.form != "continuous":
        return deck.beam.train.frequency if deck.beam.train else None
    driven = [port.network.frequency for own in stations for port in own.ports if port.is_driven]
    resonant = [frequency for station in stations for frequency in station.frequencies if frequency]
    frequency = deck.beam.frequency or (driven[0] if driven else min(resonant, default=None))
    if frequency is None:
        raise InputError("beam.frequency: missing, and there is no resonant mode to take it from. Add it.")
    return float(frequency)


def choose_clock(deck: Deck, cavities: Cavities, source: Source, ranks: Ranks) -> Clock:
    rate, culprit, highest = slot_frequency(deck, cavities.stations) or 0.0, "", 0.0
    for station in cavities.stations:
        if station.frequencies.max() > highest:
            name = station.cavity.modes[station.frequencies.argmax()].name
            culprit, highest = f"{name} of {station.key}", station.frequencies.max()
        if station.drive_frequencies.max() > highest:
            culprit, highest = f"the generator of {station.key}", station.drive_frequencies.max()
    period = 1 / highest if highest else inf
    natural = min(period, _other_times(deck, cavities, source, ranks))

    run = deck.run
    if run.steps_per_period:
        step = (period if highest else natural) / run.steps_per_period
    else:
        step = run.step or natural / STEPS_PER_PERIOD
    key = "run.step" if run.step else "run.steps_per_period"
    if step * FEWEST_STEPS > period * (1 + 1e-9):
        raise InputError(
            f"{key}: a step of {step:.3g} s is too long for {culprit}, whose period is {period:.3g} s. "
            f"Take at least {FEWEST_STEPS} steps per period, or remove the key to get {STEPS_PER_PERIOD}."
        )
    if step * COARSE_STEPS > natural * (1 + 1e-9):
        what = f"the period of {culprit}" if natural == period else "the shortest transit or plasma oscillation"
        warnings.warn(
            f"{key}: only {natural / step:.3g} steps cover {what}, so expect errors of several per cent.",
            ModelWarning,
            stacklevel=2,
        )
    if rate:
        step = 1 / (rate * ceil((1 - 1e-9) / (rate * step)))
    return Clock(float(step), rate)


def _other_times(deck: Deck, cavities: Cavities, source: Source, ranks: Ranks) -> float:
    """The shortest time, other than a mode's period, that the step must resolve."""
    species, speed = deck.beam.particle, speed_of(source.reference)
    gamma = start = sqrt(1 + source.reference[3:] @ source.reference[3:])
    times = [] if cavities.stations else [WITHOUT_CAVITIES]
    sizes = _rms_sizes(source, ranks) if any(spec.space_charge for spec in cavities.specs.values()) else np.zeros(3)
    for station in cavities.stations:
        times.append(station.cavity.length / speed)
        if PHI in station.cavity.components and (indices := cavities.specs[station.key].space_charge):
            m, n, p = indices
            times.append(2 * station.cavity.length / (p * speed) * STEPS_PER_PERIOD / STATIC_STEPS)
            # The modes see no bunch as smaller than their finest half wavelength.
            wall = station.cavity.aperture
            finest = (wall.width / m, wall.height / n) if isinstance(wall, Rectangle) else (wall / n, wall / n)
            volume = np.maximum(sqrt(12) * sizes, (*finest, station.cavity.length / p)).prod()
            if source.charge:
                plasma = abs(species.charge) * source.charge / (volume * epsilon_0 * species.mass * start)
                times.append(2 * pi / sqrt(plasma))
        if gain := largest_gain(station):
            if gain > GUN_GAIN * (gamma - 1) * species.rest_voltage:
                times.append(1 / (GUN_REFINEMENT * station.frequencies[station.frequencies > 0].min()))
            gamma += gain / species.rest_voltage
            speed = c * sqrt(1 - gamma**-2)
    if deck.run.solenoid_field:
        times.append(2 * pi * start * species.mass / abs(species.charge * deck.run.solenoid_field))
    return float(min(times))


def _rms_sizes(source: Source, ranks: Ranks) -> Reals:
    sums = np.zeros(3)
    for chunk in chunks(source.particles):
        sums += (chunk[: Z + 1] - source.means[: Z + 1, None]) ** 2 @ chunk[WEIGHT]
    sizes: Reals = np.sqrt(ranks.sum(sums))
    return sizes
