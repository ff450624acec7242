"""What a kind of cavity has to say about its modes. A kind is a function that returns `Eigenmodes`.

Each component of a mode f, normalised to ε₀ ∫|f|² dV = 1, is a sum of parts: weight × profile(z) × U(x, y) V(x, y).
The kind names the parts. Shape, walls and the layout for the kernels are the same for all kinds (`cells`).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.kernel.thick.layout import AZ, STATIC

Reals = NDArray[np.float64]
PART = np.dtype([("mode", int), ("profile", int), ("u", int), ("v", int), ("weight", float)])

NEGLIGIBLE = 1e-9  # what is left of terms that cancel, relative to their size

gauss_rule = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Many weighted sums of a function of z. Both arrays are [sum, node]."""

    z: Reals
    weights: Reals


@dataclass(frozen=True)
class Profiles:
    """Some smooth functions of z, which is measured from the entrance. They are zero outside start…end."""

    count: int
    evaluate: Callable[[Reals], Reals]  # [function, point]
    start: float
    end: float
    wavenumber: float  # the highest in them, rad/m
    _weighted: dict[tuple[int, int], Reals] = field(default_factory=dict, init=False, repr=False, compare=False)

    def sums(self, rule: Quadrature) -> Reals:
        """[function, sum]"""
        sums: Reals = np.einsum("fsn,sn->fs", self.evaluate(rule.z.ravel()).reshape(-1, *rule.z.shape), rule.weights)
        return sums

    def _samples(self, wavenumber: float) -> tuple[Reals, Reals]:
        panels = 1 + int((self.end - self.start) * (self.wavenumber + wavenumber) / 3)
        nodes, weights = gauss_rule(8)
        half = (self.end - self.start) / (2 * panels)
        z = self.start + half * (2 * np.arange(panels)[:, None] + 1 + nodes)
        return z.ravel(), np.tile(half * weights, panels)

    def transit(self, which: NDArray[np.int_], wavenumbers: Reals) -> NDArray[np.complex128]:
        """∫ profile e^{ikz} dz, for pairs of a function's number and k."""
        # Beyond this the integral is nothing but end effects, and a particle so slow cannot stay rigid.
        highest = 1e5 / (self.end - self.start)
        z, weights = self._samples(min(wavenumbers.max(initial=0.0), highest))
        # A mode's leading profile is asked for again and again, at much the same speed and so at the same points.
        rows = self._weighted
        wanted = {(len(z), n) for n in which.tolist()}
        if not wanted <= rows.keys():
            values = self.evaluate(z)
            rows.clear()
            rows.update({key: values[key[1]] * weights for key in wanted})
        pairs = zip(which.tolist(), wavenumbers, strict=True)
        return np.array([rows[len(z), n] @ np.exp(1j * k * z) if k < highest else 0 for n, k in pairs], complex)

    def peaks(self) -> Reals:
        """Each function's largest magnitude."""
        z = np.linspace(self.start, self.end, 201 + 2 * int(25 * (self.end - self.start) * self.wavenumber))
        peaks: Reals = np.abs(self.evaluate(z)).max(axis=1)
        return peaks


class StandingWaves(Profiles):
    """cos(pπz/L), or sin(pπz/L), for p < count: the profiles of a cavity with flat end walls."""

    def __init__(self, length: float, count: int, *, cosine: bool) -> None:
        k = np.pi * np.arange(count) / length
        wave = np.cos if cosine else np.sin
        super().__init__(count, lambda z: wave(np.outer(k, z)), 0.0, length, k[-1])

    def transit(self, which: NDArray[np.int_], wavenumbers: Reals) -> NDArray[np.complex128]:
        """In closed form, for the cosines."""
        turns = wavenumbers * self.end / (2 * np.pi) + np.outer([0.5, -0.5], which)
        result: NDArray[np.complex128] = (0.5 * self.end * np.exp(1j * np.pi * turns) * np.sinc(turns)).sum(axis=0)
        return result

    def peaks(self) -> Reals:
        return np.ones(self.count)


class Rectangle(NamedTuple):
    """A cross-section with U_u = sin uπ(x/width + ½) and V likewise in y; cosines along a component's own axis."""

    width: float
    height: float


class Disc(NamedTuple):
    """A cross-section with U = 1, Re w, Im w, Re w², Im w², … for w = (x + iy)/radius, and polynomials V in |w|²."""

    radius: float
    recurrence: NDArray[Any]  # of the V, as kernel.thick.layout.RECURRENCE


def angular_parts(order: int, factor: complex) -> Iterable[tuple[int, float]]:
    """Re(factor × w^order) as pairs of u and weight, in a disc."""
    pairs = [(0, factor.real)] if order == 0 else [(2 * order - 1, factor.real), (2 * order, -factor.imag)]
    # What is dropped is round-off, such as cos 90°.
    return [(u, weight) for u, weight in pairs if abs(weight) > 1e-15 * abs(factor)]


class Component(NamedTuple):
    """One of f_x, f_y, f_z and the static potential φ, for all modes of a cavity."""

    section: Rectangle | Disc
    profiles: list[Profiles]  # numbered straight through
    parts: NDArray[Any]  # of PART

    def transits(self, which: NDArray[np.int_], wavenumbers: Reals) -> NDArray[np.complex128]:
        result = np.zeros(len(which), complex)
        first = 0
        for group in self.profiles:
            in_group = (which >= first) & (which < first + group.count)
            if in_group.any():
                result[in_group] = group.transit(which[in_group] - first, wavenumbers[in_group])
            first += group.count
        return result


class Eigenmode(NamedTuple):
    """A mode's figures. Near the axis, f_z = amplitude × profile(z) × (kρ)^m cos m(θ − θ₀), or so it begins."""

    name: str
    frequency: float  # Hz; 0 for a curl-free mode
    azimuthal: int = 0  # m
    profile: int = 0  # among those of f_z
    amplitude: float = 0.0  # 0 without an f_z
    has_transverse: bool = False
    design_beta: float = 1.0  # v/c, for its R/Q
    lumped: bool = False  # whether its field is our invention
    steepness: float = 1.0  # a further factor of f_z near the axis, for a box's dipole
    across: float = 0.0  # k⊥²/k², of a curl-free mode
    coupled: bool = False  # whether a port couples it to others, so that its phase is not free to choose
    above_cutoff: bool = False  # whether the real mode leaks through the beam pipe, which the model closes
    has_rims: bool = False  # whether it is lumped, and has the radial field of open ends at which E_z does not vanish


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """The modes of one cavity."""

    length: float
    aperture: Rectangle | float  # a radius, which may be infinite
    modes: list[Eigenmode]
    components: dict[int, Component]  # by kernel.thick.layout's AX, AY, AZ and STATIC
    # G with f⊥ = ∇⊥G, if the modes are series about the axis and none of them has a B_z.
    transverse_potential: Component | None = field(default=None, repr=False)
    series_radius: float = inf  # m, out to which the fields hold, if that is short of the aperture

    def column(self, name: str) -> NDArray[Any]:
        return np.array([getattr(mode, name) for mode in self.modes])

    def extent(self, axis: int) -> float:
        """How far a component reaches from the entrance. Only space charge can reach beyond the exit."""
        return self.components[axis].profiles[0].end if axis == STATIC else self.length

    def transit(self, speed: float | Reals) -> NDArray[np.complex128]:
        """T = ∫ f_z e^{iωz/v} dz on the axis, or per (kρ)^m beside it. Each mode may have its own speed."""
        if AZ not in self.components:
            return np.zeros(len(self.modes), complex)
        wavenumbers = 2 * np.pi * self.column("frequency") / speed
        return self.column("amplitude") * self.components[AZ].transits(self.column("profile"), wavenumbers)

    def peak_fields(self) -> Reals:
        """The largest |f_z|, in the same sense."""
        if AZ not in self.components:
            return np.zeros(len(self.modes))
        peaks = np.concatenate([group.peaks() for group in self.components[AZ].profiles])
        result: Reals = np.abs(self.column("amplitude")) * peaks[self.column("profile")]
        return result

    def r_over_q(self) -> Reals:
        """V²/(ωU) at the design speed, in Ω: the linac definition. A box's V is that on the axis."""
        omega = 2 * np.pi * self.column("frequency")
        counted = omega > 0
        if isinstance(self.aperture, Rectangle):
            counted &= self.column("azimuthal") == 0
        transits = self.transit(c * self.column("design_beta"))
        result: Reals = np.divide(2 * np.abs(transits) ** 2, omega, out=np.zeros(len(omega)), where=counted)
        return result


class Indices(NamedTuple):
    """Names a mode of a box or pillbox. The family "static" has the curl-free ones."""

    family: str
    m: int
    n: int
    p: int
    angle: float = 0.0  # θ₀ in rad, in a pillbox


def standing_components(
    sections: dict[int, Rectangle | Disc], length: float, parts: dict[int, NDArray[Any]]
) -> dict[int, Component]:
    """Components whose profile p is a standing wave between two flat walls; those without parts are left out."""
    return {
        axis: Component(sections[axis], [StandingWaves(length, listed["profile"].max() + 1, cosine=axis == AZ)], listed)
        for axis, listed in parts.items()
        if len(listed)
    }


def disc_average(argument: float) -> float:
    """The mean of a pattern with transverse wavenumber κ over a uniform disc of radius a, over its central value."""
    if argument == 0:
        return 1.0
    from scipy.special import j1

    return float(2 * j1(argument) / argument)
