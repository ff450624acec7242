"""The solutions of Maxwell's equations in a cylinder, order by order, and their fit to samples.

With κ² = k² − ω²/c² and ψ_n = ₀F₁(; n + 1; κ²ρ²/4) (x + iy)^n, which is I_n(κρ) e^{inθ} scaled to be real
and regular for either sign of κ², a wave of order m that varies as cos mθ is

    E_z = a Re ψ_m,    E_x + iE_y = α ψ_{m+1} + β conj(ψ_{m−1}),    2(m + 1) α = −a′ − κ² β / 2m,

the last from div E = 0. The series a(z) comes from E_z, and β(z) from E_x and E_y. For sin mθ, multiply
each ψ by −i. Order 0 has no β; its "sine" is the field that circles the axis, with a free α.
"""

from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.special import hyp0f1, poch

from sympim_mpi.cavity.gradients.field import Monomial
from sympim_mpi.cavity.gradients.series import Overhang, Series, SeriesFit

# Relative to the rms field: a wave, and a whole multipole, that are too weak to pay for.
WEAK_WAVE = 1e-5
WEAK_MULTIPOLE = 1e-4
MAX_SWEEPS = 12
TRANSVERSE = slice(0, 2)
LONGITUDINAL = slice(2, 3)
ALL_AXES = slice(0, 3)


class Multipole(NamedTuple):
    order: int
    sine: bool


class PatternPart(NamedTuple):
    """E_axis gains (constant + slope κ²) × (Im if sine else Re) ψ_order × a series in z."""

    axis: int
    order: int
    sine: bool
    constant: float
    slope: float = 0.0


class MultipoleSeries(NamedTuple):
    """One series along z, and the pattern across the cylinder that goes with it."""

    multipole: Multipole
    parts: tuple[PatternPart, ...]
    series: Series


def longitudinal_parts(multipole: Multipole) -> tuple[PatternPart, ...]:
    return () if multipole == (0, True) else (PatternPart(2, multipole.order, multipole.sine, 1.0),)


def _outward(multipole: Multipole, constant: float, slope: float) -> tuple[PatternPart, ...]:
    """The parts of α."""
    order, sine = multipole
    sign = -1 if sine else 1
    return PatternPart(0, order + 1, sine, constant, slope), PatternPart(
        1, order + 1, not sine, sign * constant, sign * slope
    )


def transverse_parts(multipole: Multipole) -> tuple[PatternPart, ...]:
    """The parts of the second series, which has no E_z."""
    order, sine = multipole
    if order == 0:
        return _outward(multipole, 1.0, 0.0) if sine else ()
    inward = PatternPart(0, order - 1, sine, 1.0), PatternPart(1, order - 1, not sine, 1.0 if sine else -1.0)
    outward = _outward(multipole, 0.0, -1 / (4 * order * (order + 1)))
    return tuple(part for part in inward + outward if part.order or not part.sine)


def from_divergence(longitudinal: MultipoleSeries) -> MultipoleSeries:
    """The transverse field that must go with an E_z."""
    multipole = longitudinal.multipole
    parts = _outward(multipole, -1 / (2 * (multipole.order + 1)), 0.0)
    return MultipoleSeries(multipole, parts, longitudinal.series.derivative())


def gradients(components: list[MultipoleSeries], k0: float, z: np.ndarray, powers: int) -> dict[Monomial, np.ndarray]:
    """The components as a power series in ρ²: each term's function of z."""
    profiles: dict[Monomial, np.ndarray] = {}
    for _, parts, series in components:
        waves = series.waves(z)
        kappa2 = series.k**2 - k0**2
        for part in parts:
            for j in range(powers):
                weights = (kappa2 / 4) ** j / (factorial(j) * poch(part.order + 1, j))
                term = Monomial(part.axis, part.order, part.sine, j)
                profiles[term] = profiles.get(term, 0.0) + (part.constant + part.slope * kappa2) * weights @ waves
    return profiles


@dataclass(frozen=True, eq=False)
class Cylinder:
    """Lines of samples that lie in vacuum all along."""

    points: np.ndarray  # x + iy
    z: np.ndarray  # evenly spaced
    electric: np.ndarray  # [axis, line, z]
    k0: float  # ω/c
    k_max: float

    def pattern(self, parts: tuple[PatternPart, ...], k: np.ndarray) -> np.ndarray:
        """Each wave's field across the lines, as [axis, line, wave]."""
        radii, ring = np.unique(np.abs(self.points), return_inverse=True)
        kappa2 = k**2 - self.k0**2
        argument = np.outer(radii**2, kappa2 / 4)
        radial = {order: hyp0f1(order + 1, argument)[ring] for order in {part.order for part in parts}}
        field = np.zeros((3, len(self.points), len(k)))
        for part in parts:
            angular = Monomial(part.axis, part.order, part.sine, 0).at(self.points[:, None])
            field[part.axis] += (part.constant + part.slope * kappa2) * angular * radial[part.order]
        return field

    def field(self, component: MultipoleSeries) -> np.ndarray:
        return self.pattern(component.parts, component.series.k) @ component.series.waves(self.z)

    def span(self, parts: tuple[PatternPart, ...], axes: slice) -> np.ndarray:
        """Orthonormal patterns that roughly span a multipole, to tell cheaply whether it is there."""
        reach = np.abs(self.points).max()
        k = np.array([0.0, self.k0, np.hypot(self.k0, 2 / reach) if reach else 0.0])
        patterns = self.pattern(parts, k)[axes].reshape(-1, len(k))
        vectors, weights, _ = np.linalg.svd(patterns, full_matrices=False)
        # On a plane of samples, half of the multipoles vanish to round-off.
        return vectors[:, weights > 1e-9 * reach ** min(part.order for part in parts)]


class MultipoleFit:
    """Finds the multipoles among `shapes` that stand out of the noise in some axes of the samples.

    A grid is not round, so orders overlap a little. They are fitted in turn, strongest first and each to
    what the others leave, until nothing changes.
    """

    def __init__(
        self, cylinder: Cylinder, samples: np.ndarray, axes: slice, shapes: dict[Multipole, tuple[PatternPart, ...]]
    ) -> None:
        self.cylinder = cylinder
        self.axes = axes
        self.shapes = shapes
        self.total = float(np.sum(cylinder.electric**2))
        self.left = samples[axes].reshape(-1, len(cylinder.z)).copy()
        self.spans = {multipole: cylinder.span(parts, axes) for multipole, parts in shapes.items() if parts}
        self.found: dict[Multipole, tuple[MultipoleSeries, np.ndarray]] = {}
        self.overhang: Overhang | None = None

    def components(self) -> list[MultipoleSeries]:
        for _ in range(MAX_SWEEPS):
            change = sum(self._refit(multipole) for multipole in list(self.found))
            waiting = [multipole for multipole in self.spans if multipole not in self.found]
            while waiting:
                strongest = max(waiting, key=self._share)
                waiting.remove(strongest)
                if self._is_promising(strongest):
                    change += self._refit(strongest)
            if len(self.found) < 2 or change < WEAK_WAVE**2 * self.total:
                break
        return [component for component, _ in self.found.values()]

    def _share(self, multipole: Multipole) -> float:
        return float(np.sum((self.spans[multipole].T @ self.left) ** 2))

    def _is_promising(self, multipole: Multipole) -> bool:
        # White noise gives every pattern the same share.
        share = self._share(multipole)
        rank = self.spans[multipole].shape[1]
        lines = len(self.left)
        noise = (np.sum(self.left**2) - share) / (lines - rank) if lines > rank else 0.0
        return bool(share > max((rank + 1) * noise, WEAK_MULTIPOLE**2 * self.total))

    def _refit(self, multipole: Multipole) -> float:
        """Returns the sum of squares of the change."""
        cylinder = self.cylinder
        parts = self.shapes[multipole]
        left = self.left
        leads = next(iter(self.found), multipole) == multipole
        before = self.found[multipole][1] if multipole in self.found else 0.0
        left += before
        problem = SeriesFit(
            cylinder.z,
            left,
            lambda k: cylinder.pattern(parts, k)[self.axes].reshape(len(left), len(k)),
            odd=self.axes == TRANSVERSE,
            radius=float(np.abs(cylinder.points).max()),
            k_max=cylinder.k_max,
            k0=cylinder.k0,
            negligible=WEAK_WAVE**2 * self.total,
        )
        # The strongest multipole settles the ends for all.
        trial = problem.best(None if leads else self.overhang)
        component = MultipoleSeries(multipole, parts, trial.series)
        after = cylinder.field(component)[self.axes].reshape(left.shape)
        misfit = np.sum((left - after) ** 2)
        # Mesh noise is smooth along z, so a multipole must outweigh several whole lines of it.
        if np.sum(left**2) - misfit <= max(3 * misfit / len(left), WEAK_MULTIPOLE**2 * self.total):
            self.found.pop(multipole, None)
            return float(np.sum(before**2))
        self.overhang = trial.overhang
        self.found[multipole] = component, after
        left -= after
        return float(np.sum((after - before) ** 2))
