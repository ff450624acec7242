"""The modes behind one port, as a linear circuit in the generator's frame:

db/dt = i(ω − ω_g) b − Γ b − ½ κ (κ·b) − ½ κ′ (κ′·b) + κ s,    reflected wave κ·b − s,    output wave κ′·b
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import pi
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.cavity.eigenmodes import Reals, gauss_rule

Complexes = NDArray[np.complex128]

_DEAD = 1e-13  # what is left of any transient after the longest tabulated interval
_MOST_LEVELS = 48


class Level(NamedTuple):
    """The motion over one interval, as matrices that act on y, which is b with s after it."""

    # Gives b at the end, then the integrals of κ·b and of κ′·b, or without κ′ of the first mode's b.
    propagator: Complexes
    forms: Complexes  # three of them: y†Wy is the energy emitted into the inlet, into the outlet, and lost in the walls


@dataclass(frozen=True, eq=False)
class Network:
    frequency: float  # the generator's, Hz
    detunings: Reals  # ω − ω_g, 1/s
    walls: Reals  # Γ, 1/s; it is ω/2Q₀ on the diagonal, and symmetric
    inlet: Reals  # κ = ±√(ω/Q_ext) of the port at which the generator stands
    outlet: Reals  # κ′ of a second port, which ends in a matched load
    filling_time: float  # s

    @classmethod
    def of_coupler(
        cls, frequency: float, frequencies: ArrayLike, q_loaded: ArrayLike, q0: ArrayLike, signs: ArrayLike = 1.0
    ) -> Self:
        """Standing modes behind one coupler, which is all of their load that the walls are not."""
        resonances = np.atleast_1d(np.asarray(frequencies, float))
        rates = pi * resonances / np.asarray(q_loaded)
        wall_rates = pi * resonances / np.asarray(q0)
        inlet = np.asarray(signs) * np.sqrt(2 * (rates - wall_rates))
        return cls(
            frequency, 2 * pi * (resonances - frequency), np.diag(wall_rates), inlet, 0 * inlet, 1 / float(rates[0])
        )

    @cached_property
    def damping(self) -> Reals:
        return self.walls + 0.5 * (np.outer(self.inlet, self.inlet) + np.outer(self.outlet, self.outlet))

    @cached_property
    def steady(self) -> Complexes:
        """The amplitudes to which a wave s = 1 leads without beam."""
        matrix = self.damping - 1j * np.diag(self.detunings)
        # Two lossless modes of one frequency have a mixture that the port neither fills nor empties.
        return np.linalg.lstsq(matrix, self.inlet.astype(complex), rcond=1e-15)[0]

    @cached_property
    def fastest_decay(self) -> float:
        """The largest 1/τ of any mixture of the modes."""
        return float(np.linalg.eigvalsh(self.damping).max())

    @property
    def fastest(self) -> float:
        """A bound on the rate at which free amplitudes change, 1/s."""
        return float(np.abs(self.detunings).max() + self.fastest_decay)

    def levels(self, shortest: float) -> Iterator[Level]:
        """The motion over that time, twice that time, and so on until every transient has died.

        The damped modes of a matched line are nearly parallel, so its eigenvectors would not serve.
        """
        from scipy.linalg import expm

        count = len(self.inlet)
        generator = np.zeros((count + 1, count + 1), complex)
        generator[:count, :count] = 1j * np.diag(self.detunings) - self.damping
        generator[:count, count] = self.inlet
        rows, rates = self._observed()
        integrals = np.zeros(rows.shape, complex)
        forms = np.zeros(rates.shape, complex)
        for node, weight in zip(*gauss_rule(6), strict=True):
            motion = expm(generator * shortest * (node + 1) / 2)
            integrals += weight * shortest / 2 * rows @ motion
            forms += weight * shortest / 2 * motion.conj().T @ rates @ motion
        motion = expm(generator * shortest)
        motion[count] = np.arange(count + 1) == count  # round-off here would grow with every doubling
        for _ in range(_MOST_LEVELS):
            yield Level(np.vstack([motion[:count], integrals]), forms)
            if np.abs(motion[:count, :count]).max() < _DEAD:
                return
            integrals = integrals + integrals @ motion
            forms = forms + motion.conj().T @ forms @ motion
            motion = motion @ motion

    def _observed(self) -> tuple[Reals, Reals]:
        """What a `Level` integrates over time: two rows that act on y, and three quadratic forms of it."""
        count = len(self.inlet)
        rows = np.zeros((2, count + 1))
        rows[0, :count] = self.inlet
        rows[1, :count] = self.outlet if self.outlet.any() else np.arange(count) == 0
        rates = np.zeros((3, count + 1, count + 1))
        rates[0, :count, :count] = np.outer(self.inlet, self.inlet) / 2
        rates[1, :count, :count] = np.outer(self.outlet, self.outlet) / 2
        rates[2, :count, :count] = self.walls
        return rows, rates
