"""A port: the modes that it couples to, the generator behind it, and the loop that holds its voltage."""

from cmath import exp
from dataclasses import dataclass, field, replace
from math import ceil, floor, inf, pi, sqrt
from typing import Self

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.rf.network import Complexes, Network
from sympim_mpi.rf.schedules import PulseShape, Schedule, constant

_FOLLOWING = 30  # half-bandwidths from the generator, beyond which a mode holds under a thousandth of the energy
_SAMPLES = 32  # in the time that the closed loop takes to respond
_LONGEST_LINE = 1024  # samples


@dataclass(frozen=True)
class FeedbackLoop:
    """It adds gain × (e + ∫e dt/integral_time), in units of the voltage that this would give on resonance."""

    gain: float
    integral_time: float = inf
    delay: float = 0.0

    def sampling(self, rate: float, detuning: float, slot_time: float) -> tuple[float, float]:
        """The time between samples, and the delay in samples, for a mode with that 1/τ and ω − ω_g.

        The loop stands for a continuous one, so its samples keep step with a train and do not beat against it. No
        delay is shorter than a sample; one too short to matter is taken as a 256th of the loop's response time.
        """
        pace = max((1 + self.gain) * rate, sqrt(self.gain * rate / self.integral_time), abs(detuning))
        delay = max(self.delay, 1 / (8 * _SAMPLES * pace))
        time = min(delay, max(1 / (_SAMPLES * pace), delay / _LONGEST_LINE))
        if slot_time < inf:
            time = slot_time / ceil(slot_time / time) if slot_time > time else slot_time * floor(time / slot_time)
        return time, max(1.0, delay / time)

    def gain_limit(self, rate: float, detuning: float) -> float:
        """The least gain at which τs + 1 − iτ(ω − ω_g) + gain (1 + 1/sT) e^{−s delay} has a root s = iΩ."""
        if not self.delay:
            return inf
        from scipy.optimize import brentq

        def lag(omega: Reals | float, offset: float, level: float = 0.0) -> Reals:
            of_cavity_and_integral = np.arctan((omega - offset) / rate) + np.arctan(1 / (omega * self.integral_time))
            return np.asarray(of_cavity_and_integral + omega * self.delay - level)

        gains = [inf]
        for offset in (detuning, -detuning):  # Ω of either sign
            slowest = 1e-3 * min(rate, 1 / self.delay, 1 / self.integral_time if self.integral_time < inf else inf)
            near = offset + np.linspace(-4 * pi, 4 * pi, 401) / self.delay
            omegas = np.union1d(np.geomspace(slowest, 4 * pi / self.delay, 2001), near[near > slowest])
            # The loop oscillates where its lag is an odd number of half turns.
            bands = np.floor(lag(omegas, offset) / (2 * pi) + 0.5)
            for index in np.flatnonzero(np.diff(bands)):
                level = 2 * pi * (bands[index : index + 2].max() - 0.5)
                omega = brentq(lag, omegas[index], omegas[index + 1], args=(offset, level))
                gains.append(np.hypot(1, (omega - offset) / rate) / np.hypot(1, 1 / (omega * self.integral_time)))
        return float(min(gains))


def _no_modes() -> Complexes:
    return np.zeros(0, complex)


@dataclass(frozen=True, eq=False)
class Port:
    """Its modes have the amplitudes a = b × orientation × e^{iω_g t}, with t counted from the first slot.

    The voltage volts·b then has the phase at which the reference particle meets it, and so has the wave.
    """

    name: str
    key: str  # of the deck's table that describes its generator
    modes: tuple[int, ...]  # among its cavity's; the feedback measures the first
    network: Network
    phase: float = 0.0  # rad: that of the wave, or with feedback that of the voltage
    power: float = 0.0  # W, forward, without feedback
    voltage: float = 0.0  # V: what the feedback holds, or what the deck sets at the start
    feedback: FeedbackLoop | None = None
    max_power: float = inf
    pulse: PulseShape | None = None
    microphonics: Schedule | None = None
    attenuation: float | None = None  # of a travelling wave, in nepers; None for standing modes
    is_matched: bool = False  # whether, with no feedback, the generator gives what holds the voltage under the beam
    # These follow from the reference particle.
    volts: Complexes = field(default_factory=_no_modes)  # per amplitude; real for a first standing mode
    orientation: complex = 1.0
    feed_forward: Schedule | None = None  # a beam's mean current in A, at its phase to the reference particle
    current: complex = 0j  # that of the deck's beam

    @property
    def is_driven(self) -> bool:
        return bool(self.power or self.feedback or self.is_matched)

    @property
    def is_one_fixed_mode(self) -> bool:
        """Whether it has one mode, whose tuning never changes."""
        return len(self.modes) == 1 and not self.microphonics

    @property
    def is_chain(self) -> bool:
        return self.attenuation is not None

    @property
    def followers(self) -> list[int]:
        """Those of its modes that the generator fills noticeably, and which so belong to the design field."""
        widths = _FOLLOWING * (self.network.damping.diagonal() + self.rate)
        near = self.is_chain | (np.abs(self.network.detunings) < widths)
        return [member for member in range(len(self.modes)) if near[member] or not member]

    def met(self, volts: Complexes, orientation: complex) -> Self:
        """For a reference particle that gains Re(volts·a/orientation). The crest becomes the phase 0."""
        crest = exp(-1j * np.angle(volts @ self.network.steady if self.is_chain else volts[0]))
        return replace(self, volts=volts * crest, orientation=orientation * crest)

    @property
    def rate(self) -> float:
        """1/τ of the first mode."""
        return float(self.network.damping[0, 0])

    @property
    def wave_per_slope(self) -> float:
        """The wave that makes the first mode's voltage rise by 1 V/s."""
        return 1 / float(self.network.inlet[0] * self.volts[0].real)

    @property
    def wave(self) -> complex:
        """The incident wave without beam, where the pulse's amplitude is 1."""
        if self.feedback or self.is_matched:
            return self.voltage * exp(1j * self.phase) / complex(self.volts[0] * self.network.steady[0])
        return sqrt(2 * self.power) * exp(1j * self.phase)

    @property
    def steady(self) -> Complexes:
        """The amplitudes a to which that wave leads, at the first slot's time."""
        return self.network.steady * (self.wave * self.orientation)

    @property
    def design_voltage(self) -> complex:
        if self.voltage:
            return self.voltage * exp(1j * self.phase)
        return complex(self.volts @ self.network.steady) * self.wave

    @property
    def loaded_voltage(self) -> complex:
        """Where the wave and the deck's beam lead a standing mode, with no feedback and no feed-forward."""
        taken = self.current * abs(self.volts[0]) ** 2 * self.wave_per_slope
        return complex(self.volts[0] * self.network.steady[0] * (self.wave - taken))

    @property
    def gain_limit(self) -> float:
        return self.feedback.gain_limit(self.rate, float(self.network.detunings[0])) if self.feedback else inf

    def sampling(self, slot_time: float = inf) -> tuple[float, float]:
        """The feedback's time between samples, and its delay in samples."""
        detuning = float(self.network.detunings[0])
        return self.feedback.sampling(self.rate, detuning, slot_time) if self.feedback else (inf, 0.0)

    def schedules(self) -> tuple[Schedule, Schedule, Schedule]:
        """The pulse, the feed-forward and the microphonics, in the kernel's units."""
        # One mode is run backwards to a bunch's head that comes before t = 0. Several just wait for it.
        always = PulseShape.switched(-inf if len(self.modes) == 1 else 0.0)
        pulse = (self.pulse or always).schedule()
        beam = self.feed_forward or constant()
        shape = pulse.pieces
        current = beam.pieces.copy()
        shape["value"] *= self.wave
        for name in ("set_point", "slope"):
            shape[name] *= self.design_voltage if self.feedback else 0.0
        if self.feedback:
            shape["value"] += shape["slope"] * self.wave_per_slope
        if self.feed_forward:
            # Each coulomb takes |T|² volts from the mode.
            current["value"] *= abs(self.volts[0]) ** 2 * self.wave_per_slope
        return pulse, beam._replace(pieces=current), self.microphonics or constant()
