"""Modes that are power series about the axis: lumped ones, and those fitted to field maps."""

from cmath import exp
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import atan2, cos, pi, sin, sqrt
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import Polynomial, polymul
from scipy.constants import c
from scipy.sparse import csr_array

from sympim_mpi.cavity.eigenmodes import (
    NEGLIGIBLE,
    PART,
    Component,
    Disc,
    Eigenmode,
    Eigenmodes,
    Profiles,
    Quadrature,
    Reals,
    angular_parts,
)
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.kernel.thick.layout import AX, AY, AZ, RECURRENCE

_SHEET = 1e-6  # the thickness of a sheet of f_z, over its mode's length
_G = -1  # stands beside the axes for the G of f⊥ = ∇⊥G
_RIM = 1 / 8  # of a wavelength, within which the radial field of an open end lies
# The mean of a rim's Δ over its value at the end. At 0 the lens is at the end itself; this makes up for the ∫Δ² too.
_RIM_MEAN = 0.05
_NODE = 5e-3  # of the peak; an E_z that is smaller at the ends has its nodes there
_BESSEL_TERMS = 4  # of I_m(κρ), which give it to 0.1 % up to κρ = 2


class Term(NamedTuple):
    """f_axis += profile(z) ρ^(2 power) Re(factor (x + iy)^order), in SI."""

    axis: int
    profile: int
    order: int
    power: int
    factor: complex


@dataclass(frozen=True)
class SeriesMode:
    """A mode whose first profile is that of its leading term, f_z = amplitude × profile × (kρ)^m cos m(θ − θ₀)."""

    name: str
    frequency: float
    azimuthal: int
    amplitude: float
    profiles: Profiles
    terms: list[Term]
    balance: tuple[Term, ...] = ()  # further terms of f_z, which go with the sheets at the ends
    lumped: bool = False
    rims: tuple[tuple[Profiles, list[Term]], ...] = ()  # the fields of open ends, which vanish on the axis


def lumped_mode(
    name: str,
    frequency: float,
    r_over_q: float,
    m: int,
    angle: float,
    length: float,
    beta: float = 1.0,
    *,
    is_excited: bool = False,
) -> SeriesMode:
    """f_z ∝ cos k_z(z − L/2) I_m(κρ) cos m(θ − angle), with k_z = k/β and κ² = k_z² − k².

    That solves the wave equation, and at the speed βc it has a voltage at any L. Near the axis it goes as (kρ)^m.
    Its transverse field is that of a TM mode: f⊥ = ∇⊥G, with the least G that makes div f = 0.

    A monopole that `is_excited` has open ends, unless it is shorter than one cell: then it is a gap between grids.
    """
    k = 2 * pi * frequency / c
    kz = k / beta
    transit = length / 2 + sin(kz * length) / (2 * kz)
    amplitude = sqrt(pi * frequency * r_over_q) / transit
    factor = amplitude * k**m * exp(-1j * m * angle)

    def evaluate(z: Reals) -> Reals:
        return np.array([np.cos(kz * (z - length / 2)), np.sin(kz * (z - length / 2))])

    terms = []
    potential = []
    for j in range(_BESSEL_TERMS if beta < 1 else 1):
        potential.append(Term(AZ, 1, m, j + 1, factor * kz / (4 * (j + 1) * (j + 1 + m))))
        terms += [Term(AZ, 0, m, j, factor), *_gradient(potential[-1])]
        factor *= (kz**2 - k**2) / (4 * (j + 1) * (j + 1 + m))
    mode = SeriesMode(name, frequency, m, amplitude, Profiles(2, evaluate, 0.0, length, kz), terms, lumped=True)
    if is_excited and m == 0 and kz * length > pi and abs(cos(kz * length / 2)) > _NODE:
        rim_terms = [term._replace(profile=0) for term in potential]
        rim_terms += [across for term in potential for across in _gradient(term)]
        return replace(mode, rims=tuple((_rim(kz, length, at_exit), rim_terms) for at_exit in (False, True)))
    # The sheets at the ends have a voltage of −sin k_z L × G. This takes it back, so that V stays as I_m(κρ).
    share = sin(kz * length) / transit
    return replace(mode, balance=tuple(term._replace(profile=0, factor=share * term.factor) for term in potential))


def without_focusing(mode: SeriesMode) -> SeriesMode:
    """The mode's f_z alone, which at β = 1 gives a monopole no transverse force at all."""
    return replace(mode, terms=[term for term in mode.terms if term.axis == AZ], balance=(), rims=())


def _rim(kz: float, length: float, at_exit: bool) -> Profiles:
    """The profiles of f_z and of G beside the axis, near an open end at which the wave has no node.

    Where E_z ends, the field lines leave through a radial field, which is a lens. Beside the axis, the mode is
    therefore that of the profile g + Δ, in which Δ brings the wave g and its slope down to 0. To lowest order in ρ,
    Δ adds −ρ²(Δ″ + k_z² Δ)/4 to f_z, and −ρ² Δ′/4 to G.
    """
    depth = _RIM * 2 * pi / kz
    end, inner = (length, length - depth) if at_exit else (0.0, depth)
    # Δ = (1 − s)²(a + b s + c s²), where s runs from 0 at the end to 1 at that depth.
    a = -cos(kz * length / 2)
    b = 2 * a - kz * depth * sin(kz * length / 2)
    shape = polymul([1, -2, 1], [a, b, 30 * (_RIM_MEAN * a - a / 3 - b / 12)])
    change = Polynomial(shape, domain=[end, inner], window=[0, 1])
    along = -(change.deriv(2) + kz**2 * change) / kz
    potential = -change.deriv() / kz
    return Profiles(2, lambda z: np.array([along(z), potential(z)]), min(end, inner), max(end, inner), kz)


def _gradient(term: Term) -> list[Term]:
    """Its derivatives by x and y, as terms along those axes."""
    _, profile, m, j, factor = term
    outward = j * (factor if m else 2 * factor.real)
    inward = (j + m) * factor
    terms = [Term(AX, profile, m + 1, j - 1, outward), Term(AY, profile, m + 1, j - 1, -1j * outward)] if j else []
    return terms + ([Term(AX, profile, m - 1, j, inward), Term(AY, profile, m - 1, j, 1j * inward)] if m else [])


def _radial_integral(transverse: Iterable[Term]) -> list[Term]:
    """G = ∫ f⊥ · dρ from the axis outwards, as terms along z."""
    terms = []
    for axis, profile, m, j, factor in transverse:
        direction = 1 if axis == AX else -1j
        factor = factor / (m + 2 * j + 1)
        if m == 0:
            terms.append(Term(AZ, profile, 1, j, factor.real * direction))
        else:
            terms.append(Term(AZ, profile, m + 1, j, factor * direction / 2))
            terms.append(Term(AZ, profile, m - 1, j + 1, factor * direction.conjugate() / 2))
    return _merged(terms)


def _has_curl(profiles: Profiles, transverse: list[Term]) -> bool:
    """Whether ∂f_y/∂x − ∂f_x/∂y, and with it B_z, is more than round-off."""
    shares: dict[tuple[int, int], list[Term]] = defaultdict(list)
    for term in transverse:
        for derivative in _gradient(term):
            if derivative.axis != term.axis:
                shares[derivative.order, derivative.power].append(
                    derivative._replace(factor=derivative.factor * (derivative.axis - term.axis))
                )
    values = profiles.evaluate(np.linspace(profiles.start, profiles.end, 47))
    for (order, _), terms in shares.items():
        along = np.array([(term.factor if order else term.factor.real) * values[term.profile] for term in terms])
        if np.abs(along.sum(axis=0)).max() > NEGLIGIBLE * np.abs(along).max():
            return True
    return False


@lru_cache(maxsize=64)
def _sheet(start: float, end: float) -> Profiles:
    """Modes with the same ends share one, so that it is cut into cells once."""
    return Profiles(1, lambda z: np.ones((1, len(z))), start, end, 0.0)


def _end_sheets(whole: Profiles, potential: list[Term]) -> list[tuple[Profiles, list[Term]]]:
    """Where f⊥ stops short, its step would act as a sheet of magnetic field, and turn the edge's focusing round.

    A sheet of f_z = ±G δ(z − end) cancels that kick, and leaves the Lorentz force of the fields inside.
    """
    thickness = _SHEET * (whole.end - whole.start)
    sheets = []
    at_ends = whole.evaluate(np.array([whole.start, whole.end])).T
    for sign, values, start, end in (
        (1, at_ends[0], whole.start, whole.start + thickness),
        (-1, at_ends[1], whole.end - thickness, whole.end),
    ):
        weights = (sign * values / (end - start)).tolist()
        terms = [Term(AZ, 0, m, j, weights[profile] * factor) for _, profile, m, j, factor in potential]
        sheets.append((_sheet(start, end), terms))
    return sheets


def _merged(terms: Iterable[Term]) -> list[Term]:
    """With like terms added up, and those that cancel left out."""
    sums: dict[tuple[int, int, int, int], complex] = defaultdict(complex)
    for term in terms:
        sums[term[:4]] += term.factor
    return [Term(*key, factor) for key, factor in sums.items() if factor]


@lru_cache(maxsize=4)
def _leading_term(field: MappedField) -> tuple[Reals, float]:
    """The mixture of a map's profiles that is E_z per (kρ)^m along its lobe, and the lobe's direction."""
    m = field.azimuthal
    mixtures = np.array([[term == (AZ, m, sine, 0) for term in field.terms] for sine in (False, True)], float)
    leading = replace(field, coefficients=field.coefficients @ mixtures.T)
    pair = leading.profiles(np.linspace(field.z_start, field.z_end, 1001))
    lobe = 0.5 * atan2(2 * pair[0] @ pair[1], pair[0] @ pair[0] - pair[1] @ pair[1])
    # A lobe's direction is known only up to π. The cut lies at −π/4, where no usual map has it.
    lobe += pi * (lobe < -pi / 4)
    mixture = (cos(lobe) * mixtures[0] + sin(lobe) * mixtures[1]) / (2 * pi * field.frequency / c) ** m
    return mixture, lobe / m if m else 0.0


def mapped_lobe(field: MappedField) -> float:
    """The direction of the map's own lobe, in rad."""
    return _leading_term(field)[1]


@lru_cache(maxsize=4)
def _distinct_profiles(field: MappedField) -> tuple[MappedField, list[tuple[int, int]]]:
    """The leading term's spline and then each that differs, and for each term the number and the sign of its own.

    E_x and E_y share most of theirs, and evaluating splines is most of the cost of setting up many modes.
    """
    splines = [field.coefficients @ _leading_term(field)[0]]
    places = []
    known: dict[bytes, tuple[int, int]] = {}
    for spline in field.coefficients.T:
        if spline.tobytes() not in known:
            known |= {(-spline).tobytes(): (len(splines), -1), spline.tobytes(): (len(splines), 1)}
            splines.append(spline)
        places.append(known[spline.tobytes()])
    return replace(field, coefficients=np.ascontiguousarray(np.transpose(splines))), places


class _MappedProfiles(Profiles):
    def __init__(self, field: MappedField, entrance: float) -> None:
        ends = (field.z_start - entrance, field.z_end - entrance)
        count = field.coefficients.shape[1]
        super().__init__(count, lambda z: field.profiles(z + entrance), *ends, field.wavenumber)
        self._field = field
        self._entrance = entrance

    def sums(self, rule: Quadrature) -> Reals:
        basis = _sums_of_basis(rule, (self._field.knots - self._entrance).tobytes(), self._field.degree)
        return np.ascontiguousarray((basis @ self._field.coefficients).T)


@lru_cache(maxsize=8)
def _sums_of_basis(rule: Quadrature, knots: bytes, degree: int) -> csr_array:
    """[sum, B-spline]. The many modes of a wall have the same knots, and so share this."""
    from scipy.interpolate import BSpline

    at_nodes = BSpline.design_matrix(rule.z.ravel(), np.frombuffer(knots), degree, extrapolate=True)
    places = np.arange(rule.z.size + 1)
    return csr_array((rule.weights.ravel(), places[:-1], places[:: rule.z.shape[1]])) @ at_nodes


@lru_cache(maxsize=4)
def mapped_profiles(field: MappedField, entrance: float) -> Profiles:
    """The distinct profiles, in a cavity that starts at that z of the map. A mode's two polarisations share them."""
    return _MappedProfiles(_distinct_profiles(field)[0], entrance)


def map_voltage(field: MappedField, beta: float = 1.0) -> float:
    """|∫ E_z e^{iωz/βc} dz| at the map's own amplitude, per (kρ)^m."""
    k = np.array([2 * pi * field.frequency / (beta * c)])
    return float(abs(mapped_profiles(field, 0.0).transit(np.zeros(1, int), k)[0]))


def mapped_mode(name: str, field: MappedField, energy: float, angle: float | None, entrance: float) -> SeriesMode:
    """The map's mode, given the energy that it stores at its own amplitude; turned so that its lobe is at `angle`."""
    amplitude = 1 / sqrt(2 * energy)
    turn = 0.0 if angle is None else angle - _leading_term(field)[1]
    terms = []
    for (profile, sign), (axis, order, sine, power) in zip(_distinct_profiles(field)[1], field.terms, strict=True):
        factor = sign * amplitude * (-1j if sine else 1) * exp(-1j * order * turn)
        # The field's direction turns with its pattern. What is left out is round-off, such as cos 90°.
        shares = {AX: {AX: cos(turn), AY: sin(turn)}, AY: {AX: -sin(turn), AY: cos(turn)}, AZ: {AZ: 1.0}}[axis]
        terms += [
            Term(new, profile, order, power, share * factor) for new, share in shares.items() if abs(share) > 1e-15
        ]
    return SeriesMode(name, field.frequency, field.azimuthal, amplitude, mapped_profiles(field, entrance), terms)


def _over_disc(term: Term, radius: float) -> list[Term]:
    """The term's mean over a uniform disc: Σ (a²∇²/4)ⁿ / n!(n + 1)!, with ∇² ρ^2j w^m = 4j(j + m) ρ^(2j−2) w^m."""
    terms = [term]
    for n in range(1, term.power + 1 if radius else 0):
        j = terms[-1].power
        factor = terms[-1].factor * radius**2 * j * (j + term.order) / (n * (n + 1))
        terms.append(term._replace(power=j - 1, factor=factor))
    return terms


def _pieces(mode: SeriesMode) -> list[tuple[int, Profiles, list[Term]]]:
    """A mode's terms by axis and by their profiles, with the G and the sheets that follow from them."""
    pieces = []
    for profiles, terms in ((mode.profiles, [*mode.terms, *mode.balance]), *mode.rims):
        potential = _radial_integral(term for term in terms if term.axis != AZ)
        pieces += [(axis, profiles, [term for term in terms if term.axis == axis]) for axis in (AZ, AX, AY)]
        pieces.append((_G, profiles, potential))
    if not mode.rims:  # which bring G down to 0
        pieces += [(AZ, *sheet) for sheet in _end_sheets(mode.profiles, potential)]
    return pieces


def series_cavity(
    length: float, radius: float, modes: list[SeriesMode], particle_radius: float, full: bool
) -> Eigenmodes:
    """A cavity with any mixture of such modes. The radius is its aperture, and may be infinite."""
    scale = min(radius, 100.0)  # any length serves, as long as the beam stays inside it
    parts: dict[int, list[tuple[int, int, int, int, float]]] = {AX: [], AY: [], AZ: [], _G: []}
    profiles: dict[int, list[Profiles]] = {key: [] for key in parts}
    counts = dict.fromkeys(parts, 0)
    eigenmodes = []
    has_curl = False
    for number, mode in enumerate(modes):
        transverse = [term for term in mode.terms if term.axis != AZ] if full else []  # a map may give E_z alone
        figures = Eigenmode(mode.name, mode.frequency, mode.azimuthal, counts[AZ], mode.amplitude, has_transverse=True)
        eigenmodes.append(figures._replace(lumped=mode.lumped, has_rims=bool(transverse and mode.rims)))
        if transverse:
            has_curl = has_curl or (not mode.lumped and _has_curl(mode.profiles, transverse))
            pieces = _pieces(mode)
        else:
            pieces = [(AZ, mode.profiles, [term for term in mode.terms if term.axis == AZ])]
        for key, group, terms in pieces:
            for term in _merged(mean for sharp in terms for mean in _over_disc(sharp, particle_radius)):
                for u, weight in angular_parts(term.order, term.factor * scale ** (term.order + 2 * term.power)):
                    parts[key].append((number, counts[key] + term.profile, u, term.power, weight))
            profiles[key].append(group)
            counts[key] += group.count
    powers = np.zeros(1 + max((part[3] for listed in parts.values() for part in listed), default=0), RECURRENCE)
    powers["slope"][1:] = 1.0
    disc = Disc(scale, powers)
    components = {
        key: Component(disc, profiles[key], np.array(listed, PART)) for key, listed in parts.items() if listed
    }
    gradient = components.pop(_G, None)
    return Eigenmodes(length, radius, eigenmodes, components, None if has_curl else gradient)
