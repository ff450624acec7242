"""The wake of a rigid bunch near a cavity's axis, as a sum over resonant modes.

A charge q leaves the amplitude qT* in a mode with the transit integral T. At a delay t behind it, and with
s = iω − 1/τ, a unit charge then

    loses the energy      q |T|² Re e^{st}
    gains the momentum    q x₀ (|∂T/∂x|² / ω) Im e^{st}     in x, if the first charge was displaced by x₀.

The second follows from the first by the theorem of Panofsky and Wenzel. Arrays that hold a wake have three rows:
the longitudinal one in V/C, and the dipole ones in x and in y, as Δp·c in V/C/m.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, pi, sqrt

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.cavity.eigenmodes import Component, Eigenmodes, Reals
from sympim_mpi.cavity.evaluate import patterns
from sympim_mpi.kernel.field_layout import AZ

Complexes = NDArray[np.complex128]

_PHASE_STEP = 0.05  # rad of the fastest oscillation, in integrals along the axis
_MOST_POINTS = 2**18  # along the axis
_NEGLIGIBLE = 1e-14  # a mode with less than this share of every strength is left out of the sums


@dataclass(frozen=True, eq=False)
class Resonances:
    """A cavity's modes as a particle of one speed meets them. Modes of zero frequency have no wake."""

    cavity: Eigenmodes
    frequencies: Reals  # Hz, of each mode
    rates: Reals  # 1/τ, at which its amplitude decays
    speed: float  # m/s

    @property
    def omegas(self) -> Reals:
        return 2 * pi * self.frequencies

    @cached_property
    def _weights(self) -> Reals:
        """What each part of f_z gives to f_z, ∂f_z/∂x and ∂f_z/∂y on the axis, as [3, part]."""
        component = self.cavity.components[AZ]
        step = 1e-5 * min(*(size for size in component.section if isinstance(size, float)), c / self.omegas.max())
        x, y = step * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
        centre, right, left, up, down = patterns(component, AZ, component.parts, x, y).T
        return np.array([centre, (right - left) / (2 * step), (up - down) / (2 * step)])

    def _scaled(self, squares: Reals, omega: Reals | float) -> Reals:
        """From |T|², |∂T/∂x|² and |∂T/∂y|² to the units of a wake."""
        return np.array([squares[0], *(squares[1:] * c / np.where(omega, omega, np.inf))])

    @cached_property
    def strengths(self) -> Reals:
        """Each mode's amplitude in a point charge's wake, as [3, mode]: twice its loss factor and kick factors."""
        transits = np.zeros((3, len(self.frequencies)), complex)
        if AZ in self.cavity.components:
            component = self.cavity.components[AZ]
            near = self._weights.any(axis=0)
            modes, profiles = component.parts["mode"][near], component.parts["profile"][near]
            own = component.transits(profiles, self.omegas[modes] / self.speed)
            np.add.at(transits.T, modes, (self._weights[:, near] * own).T)
        return self._scaled(np.abs(transits) ** 2, self.omegas)

    @cached_property
    def _acting(self) -> list[int]:
        matters = self.strengths > _NEGLIGIBLE * self.strengths.sum(axis=1, keepdims=True)
        return list(np.flatnonzero(matters.any(axis=0)))

    def _exponents(self) -> Complexes:
        return np.asarray(1j * self.omegas - self.rates)

    def wake(self, delays: Reals, sigma_t: float = 0.0) -> Reals:
        """At delays in s behind the centre of a Gaussian bunch. A point charge feels half of its own wake."""
        total, exponents = np.zeros((3, len(delays))), self._exponents()
        for mode in self._acting:
            total += self.strengths[:, mode, None] * _planes(_ringing(exponents[mode], delays, sigma_t))
        return total

    def factors(self, sigma_t: float) -> Reals:
        """Each mode's wake, averaged over the bunch that makes it: its loss factor and kick factors, as [3, mode]."""
        from scipy.special import wofz

        return self.strengths * _planes(wofz(-1j * self._exponents() * sigma_t) / 2)

    def impedance(self, frequencies: Reals, least_rate: float = 0.0) -> Complexes:
        """∫ W e^{−iωt} dt of each wake, in Ω and Ω/m, with no mode decaying more slowly than `least_rate`."""
        total = np.zeros((3, len(frequencies)), complex)
        for mode in self._acting:
            p, omega = max(self.rates[mode], least_rate) + 2j * pi * frequencies, self.omegas[mode]
            response = 1 / (p * p + omega * omega)
            total += self.strengths[:, mode, None] * np.array([p * response, omega * response, omega * response])
        return total

    def thick_excess(self, delays: Reals, sigma_t: float) -> Reals:
        """What a particle feels in thick tracking, less `wake`. It is zero unless both are in the cavity at once.

        A mode fills the whole cavity as soon as the bunch enters, so a particle ahead feels some of it, and one
        close behind misses as much. In nature the Coulomb field and the higher modes make up for that.
        """
        from scipy.signal import fftconvolve

        if AZ not in self.cavity.components:
            return np.zeros((3, len(delays)))
        lags, early = self._precursor()
        step = max(min(lags[1], sigma_t / 8), lags[-1] / _MOST_POINTS)
        reach = ceil(6 * sigma_t / step)
        count = ceil(lags[-1] / step) + reach
        times = step * np.arange(-count, count + 1)
        excess = np.array([np.interp(np.abs(times), lags, own, right=0.0) for own in early])
        excess[0] *= -np.sign(times)
        bunch = np.exp(-0.5 * (step * np.arange(-reach, reach + 1) / sigma_t) ** 2)
        smooth = fftconvolve(excess, bunch[None] / bunch.sum(), mode="same", axes=1)
        return np.array([np.interp(delays, times, own, left=0.0, right=0.0) for own in smooth])

    def _precursor(self) -> tuple[Reals, Reals]:
        """The undamped wake at times t ahead of a point charge: ∫ C(u) e^{iω(u/v − t)} du over u > vt.

        C is the autocorrelation of f_z, or of its gradient, along the axis.
        """
        from scipy.signal import fftconvolve

        component, length = self.cavity.components[AZ], self.cavity.length
        fastest = max(self.omegas.max() / self.speed, *(group.wavenumber for group in component.profiles))
        count = min(_MOST_POINTS, 100 + ceil(length * fastest / _PHASE_STEP))
        lags = np.arange(count) * length / count / self.speed
        near, total = self._weights.any(axis=0), np.zeros((3, count))
        for mode in np.unique(component.parts["mode"][near]):
            own = near & (component.parts["mode"] == mode)
            lines = self._weights[:, own] @ _integrals(component, component.parts["profile"][own], length, count)
            phasors = np.exp(1j * self.omegas[mode] * lags)
            terms = fftconvolve(lines, lines[:, ::-1], axes=1)[:, count - 1 :] * phasors
            beyond = (terms[:, ::-1].cumsum(axis=1)[:, ::-1] - terms / 2) / phasors
            total += self._scaled(np.array([beyond[0].real, *beyond[1:].imag]), self.omegas[mode])
        return lags, total


def _planes(values: Complexes) -> Reals:
    return np.array([values.real, values.imag, values.imag])


def _ringing(exponent: complex, delays: Reals, sigma: float) -> Complexes:
    """e^{st} for t > 0, convolved with a Gaussian; written with Faddeeva's w so that nothing overflows."""
    from scipy.special import wofz

    if not sigma:
        return np.asarray(np.heaviside(delays, 0.5) * np.exp(exponent * delays.clip(0)))
    x = (delays / sigma + exponent * sigma) / sqrt(2)
    behind = x.real > 0
    sign = np.where(behind, -1, 1)
    result: Complexes = sign * 0.5 * np.exp(-0.5 * (delays / sigma) ** 2) * wofz(-1j * sign * x)
    result[behind] += np.exp(exponent * delays[behind] + 0.5 * (exponent * sigma) ** 2)
    return result


def _integrals(component: Component, profiles: NDArray[np.int_], length: float, count: int) -> Reals:
    """The integrals of those profiles over `count` equal stretches of the cavity."""
    result, first = np.zeros((len(profiles), count)), 0
    for group in component.profiles:
        wanted = np.flatnonzero((profiles >= first) & (profiles < first + group.count))
        if len(wanted):
            edges = np.linspace(0, length, count + 1).clip(group.start, group.end)
            result[wanted] = group.evaluate((edges[1:] + edges[:-1]) / 2)[profiles[wanted] - first] * np.diff(edges)
        first += group.count
    return result
