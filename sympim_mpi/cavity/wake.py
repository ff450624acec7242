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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.progress import counted
from sympim_mpi.cavity.eigenmodes import Component, Eigenmodes, Reals
from sympim_mpi.cavity.evaluate import patterns
from sympim_mpi.kernel.thick.layout import AZ

Complexes = NDArray[np.complex128]

_PHASE_STEP = 0.05  # rad of the fastest oscillation, in integrals along the axis
_MOST_POINTS = 2**18  # along the axis
_MOST_STEPS_IN_SIGMA = 1024  # of a bunch, however short the cavity is
_NEGLIGIBLE = 1e-14  # a mode with less than this share of every strength is left out of the sums


class Coupled(NamedTuple):
    """Modes that ports or walls couple, as in a travelling wave. Their amplitudes are b e^{iωt}, with db/dt = Ab."""

    modes: list[int]
    omega: float
    motion: Complexes  # A, in 1/s; it is symmetric

    def transits(self, lines: Reals, interval: float) -> Complexes:
        """T and T′ in the wake T e^{(iω + A)t} T′, as [2, row, mode]. The wave moves on while a particle crosses.

        `lines` are the fields' integrals over stretches that it crosses in that interval, as [row, mode, stretch].
        """
        from scipy.linalg import expm

        whole = self.motion + 1j * self.omega * np.eye(len(self.modes))
        found = []
        for sign in (1, -1):
            step = expm(sign * interval * whole)
            total = np.zeros(lines.shape[:2], complex)
            for stretch in reversed(range(lines.shape[2])):
                total = total @ step + lines[..., stretch]
            found.append(total)
        return np.array(found)

    def envelope(self, transits: Complexes, delays: Reals) -> Complexes:
        """T e^{At} T′ for each row. It changes slowly, so a bunch's length does not blur it."""
        from scipy.linalg import expm

        reach = float(delays.max(initial=0.0))
        times = np.linspace(0, reach, 2 + ceil(reach * np.linalg.norm(self.motion, 2) / _PHASE_STEP))
        step = expm(self.motion * times[1])
        amplitudes = transits[1]
        values = []
        for _ in times:
            values.append(np.sum(transits[0] * amplitudes, axis=1))
            amplitudes = amplitudes @ step
        return np.array([np.interp(delays, times, row) for row in np.transpose(values)])

    def transform(self, transits: Complexes, omegas: Reals, least_rate: float) -> Complexes:
        """∫ T e^{At} T′ e^{i(ω − omegas)t} dt. A matched line's eigenvectors are too nearly parallel to use."""
        from scipy.linalg import schur

        upper, basis = schur(self.motion, "complex")
        p = max(0.0, least_rate + upper.diagonal().real.max()) + 1j * (omegas - self.omega)
        result = np.zeros((3, len(p)), complex)
        for row in np.flatnonzero(transits[0].any(axis=1)):
            source = transits[1, row] @ basis.conj()
            solution = np.zeros((len(upper), len(p)), complex)
            for n in reversed(range(len(upper))):
                solution[n] = (source[n] + upper[n, n + 1 :] @ solution[n + 1 :]) / (p - upper[n, n])
            result[row] = transits[0, row] @ basis @ solution
        return result


@dataclass(frozen=True, eq=False)
class Resonances:
    """A cavity's modes as a particle of one speed meets them. Modes of zero frequency have no wake."""

    cavity: Eigenmodes
    frequencies: Reals  # Hz, of each mode
    rates: Reals  # 1/τ, at which its amplitude decays
    speed: float  # m/s
    coupled: tuple[Coupled, ...] = ()  # these modes do not ring each by itself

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
            modes = component.parts["mode"][near]
            profiles = component.parts["profile"][near]
            integrals = component.transits(profiles, self.omegas[modes] / self.speed)
            np.add.at(transits.T, modes, (self._weights[:, near] * integrals).T)
        return self._scaled(np.abs(transits) ** 2, self.omegas)

    @cached_property
    def _stretches(self) -> int:
        """Into how many the axis is divided."""
        groups = self.cavity.components[AZ].profiles
        fastest = max(self.omegas.max() / self.speed, *(group.wavenumber for group in groups))
        return min(_MOST_POINTS, 100 + ceil(self.cavity.length * fastest / _PHASE_STEP))

    def _lines(self, mode: int) -> Reals:
        """The integrals of a mode's f_z and its gradient over each stretch, as [3, stretch]."""
        component = self.cavity.components[AZ]
        near_axis = self._weights.any(axis=0) & (component.parts["mode"] == mode)
        profiles = component.parts["profile"][near_axis]
        return self._weights[:, near_axis] @ _integrals(component, profiles, self.cavity.length, self._stretches)

    @cached_property
    def _groups(self) -> list[tuple[Coupled, Complexes]]:
        """Each group of coupled modes, with its transits in the units of a wake."""
        groups = []
        for group in self.coupled:
            lines = np.stack([self._lines(mode) for mode in group.modes], axis=1)
            lines *= np.sqrt(self._scaled(np.ones((3, len(group.modes))), self.omegas[group.modes]))[..., None]
            groups.append((group, group.transits(lines, self.cavity.length / self.speed / self._stretches)))
        return groups

    @cached_property
    def _acting(self) -> list[int]:
        matters = self.strengths > _NEGLIGIBLE * self.strengths.sum(axis=1, keepdims=True)
        matters[:, [mode for group in self.coupled for mode in group.modes]] = False
        return list(np.flatnonzero(matters.any(axis=0)))

    def _exponents(self) -> Complexes:
        return np.asarray(1j * self.omegas - self.rates)

    def wake(self, delays: Reals, sigma_t: float = 0.0) -> Reals:
        """At delays in s behind the centre of a Gaussian bunch. A point charge feels half of its own wake."""
        total = np.zeros((3, len(delays)))
        exponents = self._exponents()
        for mode in counted("Summing the wake of mode", self._acting):
            total += self.strengths[:, mode, None] * _planes(_ringing(exponents[mode], delays, sigma_t))
        for group, transits in self._groups:
            ringing = group.envelope(transits, delays) * _ringing(1j * group.omega, delays, sigma_t)
            total += [ringing[0].real, *ringing[1:].imag]
        return total

    def factors(self, sigma_t: float) -> Reals:
        """Each mode's wake, averaged over the bunch that makes it: its loss factor and kick factors, as [3, mode]."""
        from scipy.special import wofz

        return self.strengths * _planes(wofz(-1j * self._exponents() * sigma_t) / 2)

    def impedance(self, frequencies: Reals, least_rate: float = 0.0) -> Complexes:
        """∫ W e^{−iωt} dt of each wake, in Ω and Ω/m, with no mode decaying more slowly than `least_rate`."""
        total = np.zeros((3, len(frequencies)), complex)
        for mode in counted("Summing the impedance of mode", self._acting):
            p = max(self.rates[mode], least_rate) + 2j * pi * frequencies
            omega = self.omegas[mode]
            response = 1 / (p * p + omega * omega)
            total += self.strengths[:, mode, None] * np.array([p * response, omega * response, omega * response])
        for group, transits in self._groups:
            up, down = (group.transform(transits, sign * 2 * pi * frequencies, least_rate) for sign in (1, -1))
            total += [(up[0] + down[0].conj()) / 2, *(up[1:] - down[1:].conj()) / 2j]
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
        count = ceil(lags[-1] / step)
        times = step * np.arange(-count, count + 1)
        excess = np.array([np.interp(np.abs(times), lags, plane, right=0.0) for plane in early])
        excess[0] *= -np.sign(times)
        if step < sigma_t / _MOST_STEPS_IN_SIGMA:
            excess = _coarser(excess, step * _MOST_STEPS_IN_SIGMA / sigma_t)
            step = sigma_t / _MOST_STEPS_IN_SIGMA
        reach = ceil(6 * sigma_t / step)
        excess = np.pad(excess, ((0, 0), (reach, reach)))
        times = step * (np.arange(excess.shape[1]) - excess.shape[1] // 2)
        bunch = np.exp(-0.5 * (step * np.arange(-reach, reach + 1) / sigma_t) ** 2)
        smooth = fftconvolve(excess, bunch[None] / bunch.sum(), mode="same", axes=1)
        return np.array([np.interp(delays, times, plane, left=0.0, right=0.0) for plane in smooth])

    def _precursor(self) -> tuple[Reals, Reals]:
        """The undamped wake at times t ahead of a point charge: ∫ C(u) e^{iω(u/v − t)} du over u > vt.

        C is the autocorrelation of f_z, or of its gradient, along the axis.
        """
        from scipy.signal import fftconvolve

        count = self._stretches
        lags = np.arange(count) * self.cavity.length / count / self.speed
        total = np.zeros((3, count))
        near_axis = np.unique(self.cavity.components[AZ].parts["mode"][self._weights.any(axis=0)])
        for mode in counted("Summing the thick wake of mode", near_axis.tolist()):
            lines = self._lines(mode)
            phasors = np.exp(1j * self.omegas[mode] * lags)
            terms = fftconvolve(lines, lines[:, ::-1], axes=1)[:, count - 1 :] * phasors
            beyond = (terms[:, ::-1].cumsum(axis=1)[:, ::-1] - terms / 2) / phasors
            total += self._scaled(np.array([beyond[0].real, *beyond[1:].imag]), self.omegas[mode])
        return lags, total


def _coarser(values: Reals, ratio: float) -> Reals:
    """Rows that are centred on 0, on a grid with `ratio` times the density, with the same area and first moment."""
    half = values.shape[1] // 2
    new_half = 1 + ceil(half * ratio)
    places = new_half + ratio * np.arange(-half, half + 1)
    below = places.astype(int)
    coarse = np.zeros((2 * new_half + 1, len(values)))
    np.add.at(coarse, below, (values * (below + 1 - places)).T)
    np.add.at(coarse, below + 1, (values * (places - below)).T)
    return ratio * coarse.T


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
    result = np.zeros((len(profiles), count))
    first = 0
    for group in component.profiles:
        wanted = np.flatnonzero((profiles >= first) & (profiles < first + group.count))
        if len(wanted):
            edges = np.linspace(0, length, count + 1).clip(group.start, group.end)
            result[wanted] = group.evaluate((edges[1:] + edges[:-1]) / 2)[profiles[wanted] - first] * np.diff(edges)
        first += group.count
    return result
