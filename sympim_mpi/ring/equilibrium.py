"""A fill in longitudinal equilibrium, and the voltages and tunes that follow. `haissinski.py` finds it."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, pi

import numpy as np
from scipy.special import ndtr

from sympim_mpi.base.messages import with_unit
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.ring.model import Complexes, Indices, StoredBeam
from sympim_mpi.ring.voltage import BunchProfiles, Voltage

NODES = 241  # of a bunch's grid
_FINER = 24  # samples of Φ in a step, for the synchrotron tune


class NoEquilibrium(Exception):
    def __init__(self, highest_current: float | None) -> None:
        self.highest_current = highest_current  # A, that has one; None if the RF cannot hold even a single particle

    def __str__(self) -> str:
        if self.highest_current is None:
            return "the RF has no bucket that restores the loss, even without beam"
        return f"the highest current that has one is {with_unit(self.highest_current, 'A', 3)}"


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Its arrays are for the distinct bunches. `of_all` repeats one for the whole fill."""

    beam: StoredBeam
    phase: float  # rad, by which the phased drives are turned
    profiles: BunchProfiles
    potentials: Reals  # [bunch, node], from the bottom of each well; without nodes for rigid bunches

    def figures(self) -> Reals:
        origins, step, shares = self.profiles
        return np.concatenate([[self.phase, step, shares.shape[1]], origins, shares.ravel(), self.potentials.ravel()])

    @classmethod
    def from_figures(cls, beam: StoredBeam, figures: Reals) -> "Equilibrium":
        phase, step, nodes = figures[:3].tolist()
        count = len(beam.distinct.filled)
        origins, shares, potentials = np.split(figures[3:], [count, count * (1 + int(nodes))])
        return cls(beam, phase, BunchProfiles(origins, step, shares.reshape(count, -1)), potentials.reshape(count, -1))

    def of_all(self, values: Reals) -> Reals:
        return np.concatenate(self.beam.repeats * [values])

    @property
    def all_profiles(self) -> BunchProfiles:
        origins, step, shares = self.profiles
        return BunchProfiles(self.of_all(origins), step, self.of_all(shares))

    @property
    def is_rigid(self) -> bool:
        return not self.potentials.size

    def currents(self, harmonics: Indices) -> Complexes:
        """Σ q e^{−iωt}/T₀ in A, on those harmonics of the revolution."""
        multiples, rest = np.divmod(harmonics, self.beam.repeats)
        return self.profiles.current_at(self.beam.distinct, multiples) * (rest == 0)

    @cached_property
    def driven(self) -> Complexes:
        """The voltage that each of the beam's drives gives."""
        drives = self.beam.drives
        turned = drives.voltages * np.exp(1j * self.phase * drives.is_phased)
        return turned + drives.answers * self.currents(drives.harmonics)

    def line(self, mode: int, harmonic: int) -> complex:
        """V e^{iφ} of one cavity mode on one harmonic, as the design particle meets it."""
        beam, (current,) = self.beam, self.currents(np.array([harmonic]))
        poles = beam.poles.where(beam.poles.modes == mode)
        omega = 2 * pi * harmonic / beam.fill.period
        forwards = poles.residues / (1j * omega - poles.exponents)
        backwards = poles.residues / (-1j * omega - poles.exponents)
        is_driven = (beam.drives.modes == mode) & (beam.drives.harmonics == harmonic)
        # A driven mode's voltage is that of its port, which knows only the part that turns forwards.
        impedance = forwards.sum() + (0 if is_driven.any() else backwards.sum().conjugate())
        return complex(self.driven[is_driven].sum() - impedance * current)

    @property
    def synchronous_phase(self) -> float:
        """rad, at which the centre of the fill meets the main RF."""
        beam = self.beam
        modes = np.unique(beam.drives.modes[beam.drives.harmonics == beam.harmonic]).tolist()
        main = sum(self.line(mode, beam.harmonic) for mode in modes)
        return float(np.angle(main * np.exp(1j * beam.rf_omega * self.profiles.centres.mean())))

    @cached_property
    def voltage(self) -> Voltage:
        return Voltage(self.beam, self.profiles)

    @cached_property
    def slopes(self) -> Reals:
        """V/s by which a whole bunch gains more if it alone is late."""
        return self.voltage.mean_gain(self.profiles.shares, self.phase, derivative=1)

    @property
    def rigid_tunes(self) -> Reals:
        """The tune that goes with each slope; 0 if it does not focus."""
        return np.arcsin(np.sqrt(np.clip(-self.slopes * self.beam.delay_per_volt / 4, 0.0, 1.0))) / pi

    @property
    def matched_tune(self) -> float:
        """That of the linear motion with the same mean length and energy spread; 0 for rigid bunches."""
        beam = self.beam
        drift = abs(beam.slip) * beam.energy_spread * beam.fill.period
        return drift and drift / (2 * pi * float(self.profiles.lengths.mean()))

    @cached_property
    def depth(self) -> float:
        """Of the shallowest bucket, (δ_max/σ_δ)²/2. It is infinite if no grid reaches the rim."""
        if self.is_rigid:
            return inf
        first, last, rims = buckets_of(self.potentials)
        is_rim = np.where(self.potentials[np.arange(len(rims)), first] == rims, first > 0, last < NODES - 1)
        return float(rims[is_rim].min(initial=inf))

    @cached_property
    def tunes(self) -> tuple[Reals, Reals]:
        """Each bunch's synchrotron tune at the mean energy of its particles, and the spread about that."""
        beam = self.beam
        if self.is_rigid:
            return self.rigid_tunes, np.zeros(len(self.slopes))
        from scipy.interpolate import CubicSpline

        # An orbit of the energy H has the area A = ∮ √(2(H − Φ)) dt, and takes (dA/dH)/(η T₀ σ_δ) turns.
        places = np.linspace(0, NODES - 1, _FINER * (NODES - 1) + 1)
        first, last, rims = buckets_of(self.potentials)
        wells = CubicSpline(np.arange(NODES), self.potentials, axis=1)(places)
        wells[(places < first[:, None]) | (places > last[:, None])] = inf
        wells -= wells.min(axis=1, keepdims=True)
        energy = np.minimum(1.0, rims / 3)
        inner, outer = (
            2 * self.profiles.step / _FINER * np.sqrt(2 * np.maximum(level[:, None] - wells, 0)).sum(axis=1)
            for level in (energy, 2 * energy)
        )
        drift = abs(beam.slip) * beam.fill.period * beam.energy_spread * energy
        return 2 * drift / outer, np.abs(drift / inner - drift / (outer - inner))

    def quantiles(self, shares: Reals) -> Reals:
        """[bunch, share]: the times before which those shares of each bunch arrive."""
        origins, step, profiles = self.profiles
        edges = np.append(self.profiles.nodes - step / 2, self.profiles.nodes[-1] + step / 2)
        before = np.pad(np.cumsum(profiles, axis=1), ((0, 0), (1, 0)))
        return origins[:, None] + np.array([np.interp(shares, row, edges) for row in before])

    def mean_shape(self, shares: Reals) -> Reals:
        """The mean of all bunches' quantiles, each counted from its centre."""
        levels = ndtr(np.linspace(-6.0, 6.0, 4 * NODES))
        shape = (self.quantiles(levels) - self.profiles.centres[:, None]).mean(axis=0)
        return np.interp(shares, levels, shape)


def buckets_of(potentials: Reals) -> tuple[Indices, Indices, Reals]:
    """The nodes of the highest Φ before and after the middle of each grid, and the lower of those two values."""
    middle, rows = NODES // 2, np.arange(len(potentials))
    first, last = potentials[:, :middle].argmax(axis=1), middle + potentials[:, middle:].argmax(axis=1)
    return first, last, np.minimum(potentials[rows, first], potentials[rows, last])
