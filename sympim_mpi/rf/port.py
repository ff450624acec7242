"""A port: the modes that it couples to, and the generator behind it."""

from cmath import exp
from dataclasses import dataclass, field, replace
from math import inf, sqrt
from typing import Self

import numpy as np

from sympim_mpi.rf.feedback import Feedback
from sympim_mpi.rf.network import Complexes, Network
from sympim_mpi.rf.schedules import Pulse, Schedule, constant

_FOLLOWING = 30  # half-bandwidths from the generator, beyond which a mode holds under a thousandth of the energy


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
    feedback: Feedback | None = None
    max_power: float = inf
    pulse: Pulse | None = None
    microphonics: Schedule | None = None
    attenuation: float | None = None  # of a travelling wave, in nepers; None for standing modes
    is_matched: bool = False  # whether, with no feedback, the generator gives what holds the voltage under the beam
    # These follow from the reference particle.
    volts: Complexes = field(
        default_factory=lambda: np.zeros(0, complex)
    )  # per amplitude; real for a first standing mode
    orientation: complex = 1.0
    feed_forward: Schedule | None = None  # a beam's mean current in A, at its phase to the reference particle
    current: complex = 0j  # that of the deck's beam

    @property
    def is_driven(self) -> bool:
        return bool(self.power or self.feedback or self.is_matched)

    @property
    def is_chain(self) -> bool:
        return self.attenuation is not None

    @property
    def followers(self) -> list[int]:
        """Those of its modes that the generator fills noticeably, and which so belong to the design field."""
        widths = _FOLLOWING * (self.network.damping.diagonal() + self.rate)
        near = self.is_chain | (np.abs(self.network.detunings) < widths)
        return [own for own in range(len(self.modes)) if near[own] or not own]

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
        always = Pulse.switched(-inf if len(self.modes) == 1 else 0.0)
        pulse, beam = (self.pulse or always).schedule(), self.feed_forward or constant()
        shape, current = pulse.pieces, beam.pieces.copy()
        shape["value"] *= self.wave
        for name in ("set_point", "slope"):
            shape[name] *= self.design_voltage if self.feedback else 0.0
        if self.feedback:
            shape["value"] += shape["slope"] * self.wave_per_slope
        if self.feed_forward:
            # Each coulomb takes |T|² volts from the mode.
            current["value"] *= abs(self.volts[0]) ** 2 * self.wave_per_slope
        return pulse, beam._replace(pieces=current), self.microphonics or constant()
