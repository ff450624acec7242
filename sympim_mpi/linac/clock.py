"""The step, and phases that stay exact over any number of steps."""

import warnings
from dataclasses import dataclass
from fractions import Fraction
from math import ceil, inf, pi, sqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.constants import c, epsilon_0

from sympim_mpi.beam.particles import WEIGHT, Z, chunks
from sympim_mpi.cavity.eigenmodes import Reals, Rectangle
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.kernel.field_layout import PHI
from sympim_mpi.linac.excitation import largest_gain
from sympim_mpi.linac.source import Source, speed_of
from sympim_mpi.linac.stations import Station
from sympim_mpi.parallel import Ranks

STEPS_PER_PERIOD = 100  # by default; also per transit time, and per plasma period
FEWEST_STEPS, COARSE_STEPS = (
    5,
    20,
)  # per period: below the first a deck is refused, below the second warned of
# A particle that starts almost at rest crosses the cathode to first order only, so a gun gets a shorter step.
GUN_GAIN, GUN_REFINEMENT = 100, 10
STATIC_STEPS = 20  # per wavelength along z of the finest curl-free mode


@dataclass(frozen=True)
class Clock:
    """In a train a slot lasts a whole number of steps, so a time is a slot number plus an offset."""

    step: float  # s
    slot_frequency: float = 0.0  # Hz; 0 for a single bunch

    @property
    def steps_per_slot(self) -> int:
        return round(1 / (self.slot_frequency * self.step)) if self.slot_frequency else 0

    @property
    def exact_step(self) -> Fraction:
        return 1 / (Fraction(self.slot_frequency) * self.steps_per_slot) if self.slot_frequency else Fraction(self.step)

    def turns_per_tick(self, frequencies: ArrayLike) -> tuple[NDArray[np.uint64], Reals]:
        """The phase advance in half a step, as whole multiples of 2⁻⁶⁴ turns and the rest in turns."""
        top, bottom = (self.exact_step / 2).as_integer_ratio()
        whole, rest = [], []
        for frequency in np.asarray(frequencies, float).tolist():
            numerator, denominator = frequency.as_integer_ratio()
            quotient, remainder = divmod(numerator * top << 64, denominator * bottom)
            whole.append(quotient % 2**64)
            rest.append(remainder / (denominator * bottom << 64))
        return np.array(whole, np.uint64), np.array(rest, float)

    def phasors(self, frequencies: ArrayLike, steps: int) -> NDArray[np.complex128]:
        """e^{iωt} after that many steps."""
        whole, rest = self.turns_per_tick(frequencies)
        turns = (whole * np.uint64(2 * steps % 2**64)).view(np.int64) * 2.0**-64 + 2 * steps * rest
        return np.exp(2j * pi * turns)


def slot_frequency(deck: Deck, stations: list[Station]) -> float | None:
    """The rate of a train's slots, or of the periods into which a continuous beam is cut."""
    if deck.beam.form != "continuous":
        return deck.beam.train.frequency if deck.beam.train else None
    driven = [s.drive_frequencies[n] for s in stations for n, mode in enumerate(s.spec.mode) if mode.generator_power]
    resonant = [frequency for station in stations for frequency in station.frequencies if frequency]
    frequency = deck.beam.frequency or (driven[0] if driven else min(resonant, default=None))
    if frequency is None:
        raise InputError("beam.frequency: missing, and there is no resonant mode to take it from. Add it.")
    return float(frequency)


def choose_clock(deck: Deck, stations: list[Station], source: Source, ranks: Ranks) -> Clock:
    rate = slot_frequency(deck, stations) or 0.0
    fastest = max(stations, key=lambda station: station.frequencies.max())
    name, highest = fastest.cavity.modes[fastest.frequencies.argmax()].name, fastest.frequencies.max()
    culprit = f"{name} of {fastest.key}"
    others = [(f"probe.{number}", probe.frequency or rate) for number, probe in enumerate(deck.probe)]
    others += [(f"the generator of {station.key}", station.drive_frequencies.max()) for station in stations]
    for other, frequency in others:
        if frequency > highest:
            culprit, highest = other, frequency
    period = 1 / highest if highest else inf
    natural = min(period, _other_times(deck, stations, source, ranks))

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


def _other_times(deck: Deck, stations: list[Station], source: Source, ranks: Ranks) -> float:
    """The shortest time, other than a mode's period, that the step must resolve."""
    species, speed = deck.beam.particle, speed_of(source.reference)
    gamma = start = sqrt(1 + source.reference[3:] @ source.reference[3:])
    times = []
    sizes = _rms_sizes(source, ranks) if any(station.spec.space_charge for station in stations) else np.zeros(3)
    for station in stations:
        times.append(station.cavity.length / speed)
        if PHI in station.cavity.components:
            assert station.spec.space_charge is not None
            m, n, p = station.spec.space_charge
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
