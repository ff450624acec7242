"""A stored beam and the fields that it meets, as if all cavities stood at one place.

Times count from the design particle's arrival, and a later one is positive. A voltage is what a particle gains for
each unit of its charge, so only the magnitudes of charges appear.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import gcd, pi
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals

Complexes = NDArray[np.complex128]
Indices = NDArray[np.int_]
Flags = NDArray[np.bool_]

_LEAST_SPLIT = 1e-4  # of 1/τ, by which the two poles of a critically damped circuit are kept apart


@dataclass(frozen=True, eq=False)
class Fill:
    """Bunches that come again after each period."""

    period: float  # s
    slots: int  # in a period
    filled: Indices  # the slots that hold a bunch, in order
    charges: Reals  # C

    @property
    def current(self) -> float:
        return float(self.charges.sum() / self.period)

    @cached_property
    def gaps(self) -> Indices:
        """Slots from each bunch to the next."""
        return np.diff(self.filled, append=self.filled[0] + self.slots)

    @cached_property
    def places(self) -> tuple[int, Indices]:
        """The fewest evenly spaced places that hold all bunches, and each bunch's, counted from the first."""
        spacing = gcd(*self.gaps.tolist())
        return self.slots // spacing, (self.filled - self.filled[0]) // spacing

    def phasors(self, harmonics: Indices) -> Complexes:
        """[bunch, harmonic]: e^{iωt} at each bunch's slot, for those multiples of 1/period."""
        turns = np.outer(self.filled, harmonics % self.slots) % self.slots / self.slots
        return np.exp(2j * pi * turns)

    def repeats(self, harmonic: int = 0) -> int:
        """Into how many equal parts the fill falls, each of which holds whole periods of that harmonic."""
        count = len(self.filled)
        most = gcd(count, self.slots, harmonic)
        for parts in range(most, 1, -1):
            shift = count // parts
            if most % parts == 0 and all((row[shift:] == row[:-shift]).all() for row in (self.gaps, self.charges)):
                return parts
        return 1

    def first_of(self, parts: int) -> "Fill":
        count = len(self.filled) // parts
        return Fill(self.period / parts, self.slots // parts, self.filled[:count], self.charges[:count])


class Poles(NamedTuple):
    """A wake as the sum of Re(residue × e^{exponent × delay}). A positive wake takes energy."""

    modes: Indices  # the resonator to which each belongs, among all modes of the machine
    exponents: Complexes  # 1/s
    residues: Complexes  # V/C
    quadratures: Complexes  # Re(quadrature × u) is the part of a mode's amplitude that lags Re u by a quarter period

    @classmethod
    def of_resonators(cls, modes: Indices, frequencies: Reals, rates: Reals, is_circuit: Flags, jumps: Reals) -> Self:
        """`jumps` are the voltages that a coulomb leaves behind, ω (R/Q)/2.

        A circuit follows its own equations, and has two real poles if it does not ring. Any other mode is a damped
        rotation, which differs from that by terms in 1/Q.
        """
        rows = []
        for mode, omega, rate, circuit, jump in zip(modes, 2 * pi * frequencies, rates, is_circuit, jumps, strict=True):
            if not circuit:
                rows.append((mode, complex(-rate, omega), jump, -1j))
                continue
            split = max(np.sqrt(abs(omega**2 - rate**2)), _LEAST_SPLIT * rate)
            offsets, weight = ([1j * split], 1.0) if omega > rate else ([split, -split], 0.5)
            for offset in offsets:
                rows.append((mode, offset - rate, jump * weight * (offset - rate) / offset, omega / (offset - rate)))
        columns = np.array(rows, complex).reshape(-1, 4).T
        return cls(columns[0].real.astype(int), *columns[1:])

    def where(self, chosen: Flags) -> "Poles":
        return Poles._make(column[chosen] for column in self)

    def wake(self, delays: Reals) -> Reals:
        """V/C, at delays that are not negative."""
        return (np.exp(np.outer(delays, self.exponents)) @ self.residues).real

    def integral(self, delays: Reals) -> Reals:
        """∫ W dt from 0 to those delays, in Ω."""
        return (np.expm1(np.outer(delays, self.exponents)) @ (self.residues / self.exponents)).real


class Drives(NamedTuple):
    """What generators give, each on one harmonic of the revolution: Re((voltage + answer × I) e^{iωt}).

    I is the beam's current on that harmonic, Σ q e^{−iωt}/T₀. A generator that holds its mode's voltage answers it
    with the opposite of what it induces.
    """

    modes: Indices  # among all modes of the machine
    harmonics: Indices
    voltages: Complexes  # V
    answers: Complexes  # Ω
    is_phased: Flags  # whether its voltage is turned by the phase that the equilibrium chooses


@dataclass(frozen=True, eq=False)
class StoredBeam:
    """All that the longitudinal equilibrium depends on."""

    fill: Fill  # its period is one revolution
    harmonic: int  # of the main RF
    slip: float  # η = α_c − 1/γ²
    stiffness: float  # V that change δ by 1: β²E/|q|
    loss: float  # V in each turn, to radiation
    energy_spread: float  # rms of δ; 0 for rigid bunches
    drives: Drives
    poles: Poles
    # Rigid bunches keep this shape: the shares of their charge at evenly spaced times, and the seconds between those.
    rigid_shares: Reals
    rigid_step: float = 0.0
    # A wake that acts within a bunch only, beside that of the poles. It gives ∫ W dt in Ω, from 0 to delays in s that
    # are not negative. Unlike W itself, that can be sampled coarsely however sharply the wake begins.
    short_range: Callable[[Reals], Reals] | None = None
    scaled_from: "StoredBeam | None" = None

    @property
    def rf_omega(self) -> float:
        return 2 * pi * self.harmonic / self.fill.period

    @property
    def delay_per_volt(self) -> float:
        """Seconds by which a particle is later after one turn, for each volt that it has gained."""
        return self.slip * self.fill.period / self.stiffness

    @cached_property
    def repeats(self) -> int:
        """How often the equilibrium repeats in a turn. An even fill has only one distinct bunch."""
        if self.scaled_from:  # without current, any fill would look even
            return self.scaled_from.repeats
        return self.fill.repeats(gcd(*self.drives.harmonics[self.drives.voltages != 0].tolist()))

    @cached_property
    def distinct(self) -> Fill:
        return self.fill.first_of(self.repeats)

    def scaled(self, factor: float) -> "StoredBeam":
        """With that many times the current."""
        return replace(self, fill=replace(self.fill, charges=factor * self.fill.charges), scaled_from=self)
