"""From a solved mode to generalized gradients: a Fourier series along z, fitted on a few lines around the axis.

In the notation of `gradients.multipoles`, with F_n = ₀F₁(; n + 1; κ²ρ²/4), a wave of order m has

    E_z = a F_m ρ^m cos mθ,        (E_r / cos mθ − E_θ / sin mθ) / 2 = β F_{m−1} ρ^{m−1}.

Every component has the symmetry of a flat end wall, so between two of metal a is a series of cosines and β one of
sines. A magnetic plane has the opposite symmetry, and between one of each kind lies an odd number of quarter waves.
Beyond an end that is not flat the series runs on for a while, and only the points in vacuum count.
"""

from dataclasses import replace
from math import ceil, hypot, pi

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c
from scipy.linalg import cho_factor, cho_solve
from scipy.special import hyp0f1

from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.gradients.fit import CLEARANCE, field_from_components
from sympim_mpi.cavity.gradients.multipoles import (
    Multipole,
    MultipoleSeries,
    from_divergence,
    longitudinal_parts,
    transverse_parts,
)
from sympim_mpi.cavity.gradients.series import Series
from sympim_mpi.cavity.walls.geometry import Wall
from sympim_mpi.cavity.walls.solved import MISFIT

Reals = NDArray[np.float64]

LINES = np.array([0.3, 0.6, 0.8, 1.0])  # radii, over the largest; with several, no wave has a node on all of them
SHORTEST_WAVE = 12.0  # κρ on the outermost line; on the axis, such a wave is 5e-5 of the little that it is there
WEAK_WAVE = 3e-5  # relative to the rms field on the lines
CURVED_END = 0.4  # the outermost line's radius over the bore, if an end is flat only within less than that
RIDGE = 1e-10  # waves that run on beyond an end are nearly dependent on the samples


class Sampling:
    """Where the modes inside a wall are sampled, and the waves that are fitted there."""

    def __init__(self, wall: Wall, max_frequency: float) -> None:
        self.wall = wall
        self.radius = max(CURVED_END * wall.bore, min(CLEARANCE * wall.bore, *wall.flat_ends))
        before, after = (0.0 if flat >= self.radius else 3 * self.radius for flat in wall.flat_ends)
        length = wall.z_end - wall.z_start
        span = before + length + after
        self._orthogonal = not (before or after)
        self._origin = wall.z_start - before
        highest = hypot(2 * pi * max_frequency / c, SHORTEST_WAVE / self.radius)
        half_waves = np.arange(8 + ceil(highest * span / pi)) + 0.5 * (wall.magnetic[0] != wall.magnetic[1])
        self._k = half_waves * pi / span
        count = 2 * len(self._k)
        self.z = wall.z_start + length * (np.arange(count) + 0.5) / count
        self.rho = LINES * self.radius
        self.points = self.z + 1j * self.rho[:, None]
        self._waves = {
            odd: Series(self._k, np.ones(len(self._k)), self._origin, odd).waves(self.z) for odd in (False, True)
        }

    def expand(self, electric: Reals, inside: NDArray[np.bool_], frequency: float, m: int) -> MappedField:
        """The mode whose E_z, E_r and E_θ at 1 J are `electric[component, line, z]`, wherever `inside`."""
        e_z, e_r, e_theta = electric
        weak = WEAK_WAVE * np.sqrt(np.sum(electric**2) / inside.sum())
        k0 = 2 * pi * frequency / c
        multipole = Multipole(m, False)
        e_z_is_odd = self.wall.magnetic[0]
        along = MultipoleSeries(
            multipole, longitudinal_parts(multipole), self._fit(e_z, inside, k0, m, e_z_is_odd, weak)
        )
        components = [along, from_divergence(along)]
        if m:
            across = self._fit((e_r - e_theta) / 2, inside, k0, m - 1, not e_z_is_odd, weak)
            components.append(MultipoleSeries(multipole, transverse_parts(multipole), across))
        field = field_from_components(components, frequency, self.wall.z_start, self.wall.z_end, self.radius, m)
        # A solver leaves the sign to chance. Here the first large lobe of the first line is positive.
        line = electric[:2, 0][np.argmax(np.abs(electric[:2, 0]).max(axis=1))]
        sign = np.sign(line[np.argmax(np.abs(line) > 0.4 * np.abs(line).max())])
        radius, residual = self._sound_radius(field.radius, self._misfits(field, electric, inside))
        coefficients = sign * field.coefficients
        return replace(field, radius=radius, coefficients=coefficients, stored_energy=1.0, residual=residual)

    def _sound_radius(self, radius: float, misfits: Reals) -> tuple[float, float]:
        """The largest radius, up to that one, within which the lines fit; and their largest misfit."""
        while True:
            residual = float(misfits[self.rho <= radius].max(initial=misfits[0]))
            if residual <= MISFIT or radius <= self.rho[0]:
                return radius, residual
            radius = float(self.rho[self.rho < radius].max())

    def _fit(self, samples: Reals, inside: NDArray[np.bool_], k0: float, order: int, odd: bool, weak: float) -> Series:
        first = int(odd and self._k[0] == 0)  # sin 0z is no wave
        k = self._k[first:]
        waves = self._waves[odd][first:]
        # In a very short cavity even the first waves are nothing on the axis, and their growth would overflow.
        argument = np.outer(self.rho**2, (k**2 - k0**2) / 4).clip(max=1e4)
        across = hyp0f1(order + 1, argument) * self.rho[:, None] ** order
        sizes = np.linalg.norm(across, axis=0)
        across /= sizes
        moments = np.sum(across * (samples @ waves.T), axis=0)
        if self._orthogonal:
            amplitudes = moments / np.sum(waves**2, axis=1)
            count = 1 + np.flatnonzero(np.abs(amplitudes) > weak).max(initial=0)
        else:
            lines = zip(across, inside, strict=True)
            normal = sum(np.outer(radial, radial) * (waves[:, vacuum] @ waves[:, vacuum].T) for radial, vacuum in lines)
            amplitudes = cho_solve(cho_factor(normal + RIDGE * len(self.z) * np.eye(len(k))), moments)
            count = len(k)
        return Series(k[:count], (amplitudes / sizes)[:count], self._origin, odd)

    def _misfits(self, field: MappedField, electric: Reals, inside: NDArray[np.bool_]) -> Reals:
        """The series' rms error on each line, in the plane y = 0 where E_x is E_r, over the rms field on all."""
        fitted = np.zeros_like(electric)
        for term, profile in zip(field.terms, field.profiles(self.z), strict=True):
            fitted[term.axis] += np.outer(term.at(self.rho + 0j), profile)
        squares = np.sum((fitted[[2, 0]] * inside - electric[:2]) ** 2, axis=(0, 2))
        return np.asarray(np.sqrt(squares * len(self.rho) / np.sum(electric**2)))
