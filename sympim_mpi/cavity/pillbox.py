"""A cylindrical pillbox.

Its patterns J_m(κρ) cos m(θ − θ₀) are expanded in Zernike polynomials. The series is exact to round-off and
stable at any order, and the kernel then needs no Bessel function.
"""

from cmath import exp
from dataclasses import dataclass
from functools import cache
from math import factorial, hypot, pi, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, epsilon_0
from scipy.special import jn_zeros, jnp_zeros, jv

from sympim_mpi.cavity.eigenmodes import (
    PART,
    Disc,
    Eigenmode,
    Eigenmodes,
    Indices,
    Reals,
    Rectangle,
    angular_parts,
    disc_average,
    standing_components,
)
from sympim_mpi.kernel.thick.layout import AX, AY, AZ, RECURRENCE, STATIC

HIGHEST_INDEX = 300  # of m and n; beyond it the polynomials overflow
# Re(factor × J_order(κρ) e^{i order θ}), as (order, factor).
Pattern = list[tuple[int, complex]]


@cache
def _zeros(m: int, count: int, of_slope: bool) -> Reals:
    zeros: Reals = (jnp_zeros if of_slope else jn_zeros)(m, count)
    return zeros


@cache
def _zernike_series(order: int, argument: float) -> Reals:
    """The c_j in J_m(argument × ρ) = Σ c_j ρ^m P_j^(0,m)(2ρ² − 1), for ρ ≤ 1."""
    j = np.arange(int(argument) + 30)
    series: Reals = 2 * (order + 2 * j + 1) * (-1.0) ** j * jv(order + 2 * j + 1, argument) / argument
    return series[: np.flatnonzero(np.abs(series) > 1e-15)[-1] + 1]


def _jacobi_rules(m: int, count: int) -> list[tuple[float, float, float]]:
    """The recurrence of P_j^(0,m)(2s − 1), for j < count."""
    rules = [(0.0, 0.0, 0.0), (m + 2.0, -m - 1.0, 0.0)]
    for j in range(2, count):
        n = 2 * j + m
        divisor = 2 * j * (j + m) * (n - 2)
        slope = 2 * (n - 1) * n * (n - 2)
        offset = -(n - 1) * (n * (n - 2) + m * m)
        rules.append((slope / divisor, offset / divisor, 2 * (j - 1) * (j + m - 1) * n / divisor))
    return rules[:count]


def _gradient(m: int, factor: complex) -> tuple[Pattern, Pattern]:
    """∂/∂x and ∂/∂y of a pattern, over κ."""
    return [(m - 1, factor / 2), (m + 1, -factor / 2)], [(m - 1, 0.5j * factor), (m + 1, 0.5j * factor)]


@dataclass(frozen=True)
class Pillbox:
    radius: float
    length: float

    rule = f"n is at least 1, m and n are at most {HIGHEST_INDEX}, and TE needs p ≥ 1"

    @property
    def area(self) -> float:
        return pi * self.radius**2

    def exists(self, mode: Indices) -> bool:
        within = mode.m <= HIGHEST_INDEX and 1 <= mode.n <= HIGHEST_INDEX
        return within and (mode.family == "TM" or mode.p >= 1)

    def angles(self, m: int) -> list[float]:
        """θ₀ of the independent polarisations."""
        return [0.0, pi / (2 * m)] if m else [0.0]

    def cutoff(self, mode: Indices) -> float:
        """The transverse wavenumber, rad/m."""
        return float(_zeros(mode.m, 32 * (1 + mode.n // 32), mode.family == "TE")[mode.n - 1]) / self.radius

    def eigenmodes(self, chosen: dict[str, Indices], particle_radius: float, full: bool) -> Eigenmodes:
        modes = []
        terms: dict[int, list[tuple[int, int, int, complex, float]]] = {AX: [], AY: [], AZ: [], STATIC: []}
        for number, (name, mode) in enumerate(chosen.items()):
            eigenmode, patterns = self._patterns(name, mode)
            modes.append(eigenmode)
            across = self.cutoff(mode)
            shape = disc_average(across * particle_radius)
            for axis, pattern in patterns.items():
                for order, factor in pattern if full or axis in (AZ, STATIC) else ():
                    # J₋₁ e^{−iθ} = −conj(J₁ e^{iθ})
                    averaged = shape * (factor if order >= 0 else -factor.conjugate())
                    terms[axis].append((number, mode.p, abs(order), averaged, across * self.radius))
        sections: dict[int, Rectangle | Disc] = {}
        parts = {}
        for axis, listed in terms.items():
            sections[axis], parts[axis] = self._expand(listed)
        return Eigenmodes(self.length, self.radius, modes, standing_components(sections, self.length, parts))

    def _patterns(self, name: str, mode: Indices) -> tuple[Eigenmode, dict[int, Pattern]]:
        family, m, _, p, angle = mode
        across = self.cutoff(mode)
        kz = pi * p / self.length
        k = hypot(across, kz)
        zero = across * self.radius
        mean_square = (1 - (m / zero) ** 2) * jv(m, zero) ** 2 if family == "TE" else jv(m + 1, zero) ** 2
        unit = sqrt((2 if m else 1) * (2 if p else 1) / (epsilon_0 * self.area * self.length * mean_square))
        factor = unit * exp(-1j * m * angle)
        frequency = c * k / (2 * pi)
        if family == "static":
            return Eigenmode(name, 0.0, across=(across / k) ** 2), {STATIC: [(m, factor / k)]}
        if family == "TE":  # f = ∇ψ × ẑ, where B_z follows ψ
            patterns = {AX: _gradient(m, factor)[1], AY: _gradient(m, -factor)[0]}
            return Eigenmode(name, frequency, m, has_transverse=True), patterns
        patterns = {AZ: [(m, factor * across / k)]}
        if p:
            patterns[AX], patterns[AY] = _gradient(m, -factor * kz / k)
        leading = unit * across / k * (across / (2 * k)) ** m * (1 / factorial(m))
        return Eigenmode(name, frequency, m, p, leading, p > 0), patterns

    def _expand(self, terms: list[tuple[int, int, int, complex, float]]) -> tuple[Disc, NDArray[Any]]:
        counts: dict[int, int] = {}
        for _, _, order, _, argument in terms:
            counts[order] = max(counts.get(order, 0), len(_zernike_series(order, argument)))
        rules: list[tuple[float, float, float]] = []
        first = {}
        for order, count in sorted(counts.items()):
            first[order] = len(rules)
            rules += _jacobi_rules(order, count)
        parts = [np.zeros(0, PART)]
        for number, p, order, factor, argument in terms:
            series = _zernike_series(order, argument)
            for u, weight in angular_parts(order, factor):
                expanded = np.full(len(series), np.array((number, p, u, first[order], weight), PART))
                expanded["v"] += np.arange(len(series))
                expanded["weight"] *= series
                parts.append(expanded)
        return Disc(self.radius, np.array(rules, RECURRENCE)), np.concatenate(parts)
