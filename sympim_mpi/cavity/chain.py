"""A travelling-wave structure, as a chain of coupled cells between two matched ports:

    da_n/dt = (iω_n − ω/2Q₀) a_n + i g_{n−½} a_{n−1} + i g_{n+½} a_{n+1},    g = −v_g/(2d sin φ)

The lossless chain has ordinary real modes, and those are what particles see. The walls and the ports couple them.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from math import cos, pi, sin

import numpy as np
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Profiles, Reals
from sympim_mpi.cavity.series import SeriesMode, Term
from sympim_mpi.kernel.thick.layout import AX, AY, AZ

# A cell's f_z is a bump cos⁴ that reaches this many cells to either side. Such bumps add up to a wave whose backward
# harmonic, at 120° a cell, is a quarter of the forward one. An end cell's bump stays within that cell.
_REACH = 1.5
_END_REACH = 0.5
_TERMS = [Term(AZ, 0, 0, 0, 1.0), Term(AZ, 2, 0, 1, -0.25), Term(AX, 1, 1, 0, -0.5), Term(AY, 1, 1, 0, 0.5j)]


@dataclass(frozen=True, eq=False)
class CellChain:
    """The last three figures have a value for each cell."""

    frequency: float  # Hz
    phase_advance: float  # rad per cell
    speed: float  # the wave's phase velocity, m/s
    group_velocities: Reals  # m/s
    r_over_q_per_length: Reals  # Ω/m, linac convention
    q0: Reals

    @property
    def cells(self) -> int:
        return len(self.group_velocities)

    @property
    def cell_length(self) -> float:
        return self.phase_advance * self.speed / (2 * pi * self.frequency)

    @property
    def length(self) -> float:
        return self.cells * self.cell_length

    @property
    def filling_time(self) -> float:
        return float((self.cell_length / self.group_velocities).sum())

    @property
    def attenuation(self) -> float:
        """In nepers: without beam, the output power is e^(−2 × this) of the input."""
        return float((pi * self.frequency / self.q0 * self.cell_length / self.group_velocities).sum())

    @property
    def impedance(self) -> float:
        """Pierce's K = E²/(2k²P) in Ω, as a mean over the cells."""
        return float(
            np.mean(self.r_over_q_per_length / self.group_velocities) * self.speed**2 / (4 * pi * self.frequency)
        )

    @cached_property
    def _modes(self) -> tuple[Reals, Reals]:
        """ω less the generator's, and the shapes as [cell, mode]."""
        from scipy.linalg import eigh_tridiagonal

        between = (self.group_velocities[1:] + self.group_velocities[:-1]) / 2
        couplings = -between / (2 * self.cell_length * sin(self.phase_advance))
        # The outer g of an end cell cancels against the detuning that matches its port.
        cell_detunings = -cos(self.phase_advance) * (np.append(couplings, 0.0) + np.append(0.0, couplings))
        detunings, shapes = eigh_tridiagonal(cell_detunings, couplings)
        # A checkpoint holds the modes' amplitudes, so their signs must not be left to the solver.
        leading = (np.abs(shapes) > 1e-3 * np.abs(shapes).max(axis=0)).argmax(axis=0)
        return detunings, shapes * np.sign(shapes[leading, np.arange(self.cells)])

    @property
    def detunings(self) -> Reals:
        return self._modes[0]

    @property
    def wall_rates(self) -> Reals:
        """The walls' damping of the amplitudes, 1/s, as a matrix among the modes."""
        rates = pi * self.frequency / self.q0
        shapes = self._modes[1]
        return shapes.T @ ((rates - rates[0])[:, None] * shapes) + rates[0] * np.eye(self.cells)

    @property
    def ports(self) -> tuple[Reals, Reals]:
        """Each mode's κ at the input and at the output. An end cell has κ² = v_g/d."""
        shapes = self._modes[1]
        couplings = np.sqrt(self.group_velocities / self.cell_length)
        return couplings[0] * shapes[0], couplings[-1] * shapes[-1]

    def modes(self, frequency: float) -> list[SeriesMode]:
        """The lossless chain's modes, from the lowest up.

        A particle meets them all as a wave of one frequency, the generator's, whose envelope changes slowly. Their own
        frequencies belong to that envelope's motion, which is the ports' concern.
        """
        bumps = _Bumps(self)
        modes = []
        for number, shape in enumerate(self._modes[1].T, start=1):
            evaluate = partial(bumps.profiles, shape, 2 * pi * frequency / c)
            profiles = Profiles(3, evaluate, 0.0, self.length, 2 * pi / self.cell_length)
            modes.append(SeriesMode(f"chain_{number}", frequency, 0, 1.0, profiles, _TERMS))
        return modes


class _Bumps:
    """The cells' fields. Every mode asks for them at the same points, so the latest are kept."""

    def __init__(self, chain: CellChain) -> None:
        self._cell_length = chain.cell_length
        self._reaches = np.full(chain.cells, _REACH)
        self._reaches[[0, -1]] = _END_REACH
        # The transit integral of a bump of height 1, for a particle that keeps step with the wave.
        turns = chain.phase_advance * self._reaches / pi
        harmonics = zip(range(-2, 3), (1, 4, 6, 4, 1), strict=True)
        transits = chain.cell_length * self._reaches * sum(share * np.sinc(turns + n) for n, share in harmonics) / 8
        self._heights = np.sqrt(pi * chain.frequency * chain.r_over_q_per_length * chain.cell_length) / transits
        self._z = np.zeros(0)
        self._cells = np.zeros((3, 0), int)
        self._values = np.zeros((3, 3, 0))

    def _tabulate(self, z: Reals) -> None:
        """The three cells that reach each point, and their bumps with two derivatives."""
        position = z / self._cell_length
        cells = np.floor(position).astype(int) + np.arange(-1, 2)[:, None]
        self._z = z.copy()
        self._cells = cells.clip(0, len(self._reaches) - 1)
        offsets = (position - cells - 0.5) / self._reaches[self._cells]
        heights = self._heights[self._cells] * ((cells == self._cells) & (np.abs(offsets) < 1))
        k = pi / (2 * self._reaches[self._cells] * self._cell_length)
        cosine, sine = np.cos(pi / 2 * offsets), np.sin(pi / 2 * offsets)
        square = cosine * cosine
        self._values = heights * square * np.array([square, -4 * k * cosine * sine, k * k * (12 - 16 * square)])

    def profiles(self, shape: Reals, wavenumber: float, z: Reals) -> Reals:
        """f, f′ and f″ + k²f of one mode on the axis. The last two give its field beside the axis."""
        if not np.array_equal(z, self._z):
            self._tabulate(z)
        values: Reals = np.einsum("dcz,cz->dz", self._values, shape[self._cells])
        values[2] += wavenumber**2 * values[0]
        return values
