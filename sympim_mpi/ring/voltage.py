"""The voltage within each bunch of a fill that has been circulating for ever.

Each bunch lies on a grid of times about an origin of its own, and all grids have the same step. What earlier bunches
have left in a resonator is summed by its recurrence from bunch to bunch, which serves any Q. What a bunch does to
itself is one convolution with the sum of all wakes.
"""

from functools import cached_property
from math import pi
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.ring.model import Complexes, Drives, Fill, Indices, Poles, StoredBeam

_FINER = 16  # samples of a short-range wake in a step of the grid
_POINT = 1e-20  # s, for which a bunch of no length feels its own wake
_LARGEST_GROWTH = 1.0  # e-folds, where two bunches' grids overlap and a decay would be run backwards


class BunchProfiles(NamedTuple):
    """The distinct bunches of a fill."""

    origins: Reals  # s, of the middle of each one's grid
    step: float  # s
    shares: Reals  # [bunch, node] of each one's charge

    @property
    def nodes(self) -> Reals:
        """s from the origin."""
        count = self.shares.shape[1]
        return self.step * (np.arange(count) - (count - 1) / 2)

    @property
    def centres(self) -> Reals:
        return self.origins + self.shares @ self.nodes

    @property
    def lengths(self) -> Reals:
        """rms, in s."""
        return np.sqrt(np.maximum(self.shares @ self.nodes**2 - (self.shares @ self.nodes) ** 2, 0.0))

    def current_at(self, fill: Fill, harmonics: Indices) -> Complexes:
        """Σ q e^{−iωt}/period in A, at those multiples of 1/period."""
        omega = 2 * pi * harmonics / fill.period
        form_factors = self.shares @ np.exp(-1j * np.outer(self.nodes, omega))
        phasors = fill.phasors(harmonics) * np.exp(1j * np.outer(self.origins, omega))
        return fill.charges @ (form_factors / phasors) / fill.period


class Chain:
    """How the bunches of a fill reach each other through poles. Arrays are [bunch, pole] or [node, pole]."""

    def __init__(self, fill: Fill, poles: Poles, profiles: BunchProfiles) -> None:
        self.fill = fill
        self.exponents = poles.exponents
        # A smooth bunch has no spectrum beyond what its grid resolves, and the grid would make one up.
        self.residues = poles.residues * (np.abs(poles.exponents.imag) * profiles.step < pi)
        nodes, origins = profiles.nodes, profiles.origins
        self.from_start = np.exp(np.outer(nodes - nodes[0], self.exponents))
        self.apart = fill.gaps * (fill.period / fill.slots) + np.roll(origins, -1) - origins
        self.across = np.exp(np.outer(self.apart, self.exponents))  # from one grid's start to the next one's
        between = np.outer(self.apart - (nodes[-1] - nodes[0]), self.exponents)
        self._from_end = np.exp(np.minimum(between.real, _LARGEST_GROWTH) + 1j * between.imag)

    def left(self, shares: Reals) -> Complexes:
        """The voltage that each bunch leaves at the start of the next one's grid."""
        at_end = _times_complex(shares, self.from_start[::-1])
        return -self.fill.charges[:, None] * self.residues * at_end * self._from_end

    def felt(self, shares: Reals) -> Complexes:
        """The mean over each bunch of a voltage that is 1 at the start of its grid."""
        return _times_complex(shares, self.from_start)

    def met(self, shares: Reals) -> Complexes:
        """The voltage that all earlier passages have left at the start of each bunch's grid."""
        return periodic_sum(self.across, self.left(shares), -np.expm1(self.exponents * self.fill.period))


def periodic_sum(factors: Complexes, terms: Complexes, lost_in_a_period: Complexes) -> Complexes:
    """The periodic solution of u[b + 1] = factors[b] u[b] + terms[b], given 1 − the product of all factors."""
    factors, sums, reach = factors.copy(), terms.copy(), 1
    while reach < len(sums):  # each round doubles the number of bunches that a row has summed
        sums[reach:] += factors[reach:] * sums[:-reach]
        factors[reach:] = factors[reach:] * factors[:-reach]
        reach *= 2
    return np.roll(sums + factors * (sums[-1] / lost_in_a_period), 1, axis=0)


class Voltage:
    """For bunches on the grids of `profiles`, whatever their shares of charge. `phase` turns the phased drives."""

    def __init__(self, beam: StoredBeam, profiles: BunchProfiles) -> None:
        self.beam, self.fill = beam, beam.distinct
        self.step, self.nodes = profiles.step, profiles.nodes
        self.chain = Chain(self.fill, beam.poles, profiles)
        # A fill that repeats has no current on the other harmonics, so nothing answers there.
        is_heard = beam.drives.harmonics % beam.repeats == 0
        self.drives = Drives._make(column[is_heard] for column in beam.drives)
        self.omega = 2 * pi * self.drives.harmonics / beam.fill.period
        self._at_nodes = np.exp(1j * np.outer(self.nodes, self.omega))
        self._at_origins = self.fill.phasors(self.drives.harmonics // beam.repeats)
        self._at_origins *= np.exp(1j * np.outer(profiles.origins, self.omega))

    def _driven(self, shares: Reals, phase: float) -> Complexes:
        """[bunch, drive]: the generators' voltages at each origin."""
        means = _times_complex(shares, self._at_nodes) * self._at_origins
        currents = self.fill.charges @ means.conj() / self.fill.period
        drives = self.drives
        return (drives.voltages * np.exp(1j * phase * drives.is_phased) + drives.answers * currents) * self._at_origins

    def mean_gain(self, shares: Reals, phase: float, derivative: int = 0) -> Reals:
        """V that each bunch gains in a turn from all but its own present passage; or that's derivative by its time."""
        driven = self._driven(shares, phase) * _times_complex(shares, self._at_nodes)
        induced = self.chain.met(shares) * self.chain.felt(shares)
        return (driven @ (1j * self.omega) ** derivative + induced @ self.chain.exponents**derivative).real

    def own_loss(self, shares: Reals) -> Reals:
        """V that each bunch loses to its own wake in one passage. A charge feels half of its own."""
        edges = np.append(0.0, self.nodes - self.nodes[0] + max(self.step, _POINT) / 2)
        integral = self.beam.poles.integral(edges) + (self.beam.short_range(edges) if self.beam.short_range else 0.0)
        wake = np.diff(integral) / np.diff(edges)
        return self.fill.charges * ((shares @ toeplitz(wake)) * shares).sum(axis=1) / 2

    def integral(self, shares: Reals, phase: float) -> Reals:
        """[bunch, node]: ∫ (gain − loss) dt from the origin, in V s."""
        amplitudes = np.hstack([self._driven(shares, phase), self.chain.met(shares)])
        integral = amplitudes.view(float) @ self._integrated_shapes - self.beam.loss * self.nodes
        integral -= self.fill.charges[:, None] * (shares @ self._integrated_wake)
        return integral - integral[:, len(self.nodes) // 2, None]

    @cached_property
    def _integrated_shapes(self) -> Reals:
        """[real and imaginary part of each amplitude, node]"""
        shapes = np.hstack([self._at_nodes / (1j * self.omega), self.chain.from_start / self.chain.exponents])
        return np.ascontiguousarray(shapes.conj()).view(float).T

    @cached_property
    def _integrated_wake(self) -> Reals:
        """[source, node]: ∫ W dt behind a share that is spread linearly to the nodes beside it.

        Spread like that, a wake that is shorter than the step still acts as the resistance and inductance that it is.
        """
        poles, count = self.beam.poles, len(self.nodes)
        per_step = poles.exponents * self.step
        behind = np.exp(np.outer(np.arange(count - 1), per_step)) * (np.expm1(per_step) / per_step) ** 2 - 1
        within = (np.expm1(per_step) - per_step) / per_step**2 - 0.5
        column = (np.vstack([within, behind]) @ (poles.residues / poles.exponents)).real
        if self.beam.short_range:
            # In the middle of each finer step, so that a wake which is a resistance has no value on its edge.
            fine = np.arange(-_FINER, _FINER * count) + 0.5
            integrated = self.beam.short_range(self.step / _FINER * np.maximum(fine, 0.0)) * (fine > 0)
            hat = (_FINER - np.abs(fine[: 2 * _FINER])) / _FINER**2
            column += np.convolve(integrated, hat, "valid")[::_FINER]
        return np.triu(toeplitz(column))


def _times_complex(reals: Reals, complexes: Complexes) -> Complexes:
    """The matrix product, without making the first factor complex."""
    product: Complexes = (reals @ np.ascontiguousarray(complexes).view(float)).view(complex)
    return product
