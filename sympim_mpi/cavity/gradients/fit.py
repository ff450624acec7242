"""From a sampled standing wave to generalized gradients (Abell, Phys. Rev. ST Accel. Beams 9, 052001).

Noise is measured in the samples themselves, and waves along z that explain little more than noise are dropped. Each end
is fitted both as a metal wall and as open, and the simpler fit is kept. A monopole's transverse fields follow from E_z.
"""

from dataclasses import replace

import numpy as np
from scipy.constants import c
from scipy.interpolate import CubicSpline, make_interp_spline

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.gradients.field import MappedField, Monomial
from sympim_mpi.cavity.gradients.grid import Grid, between_walls, energies, metal_radius, stored_energy
from sympim_mpi.cavity.gradients.multipoles import (
    ALL_AXES,
    LONGITUDINAL,
    TRANSVERSE,
    Cylinder,
    Multipole,
    MultipoleFit,
    MultipoleSeries,
    from_divergence,
    gradients,
    longitudinal_parts,
    transverse_parts,
)
from sympim_mpi.cavity.gradients.series import COARSE_STEP

MAX_ORDER = 6
MAX_LINES = 1200
MAX_PLANES = 8192
CLEARANCE = 0.8  # the cylinder's radius over the metal's: a solver's field is poor next to a wall
# Powers of ρ² that are kept: for a table, for a map, and to reach a radius that the user asks for.
TABLE_POWERS = 4
MAP_POWERS = 6
MOST_POWERS = 12
# Relative to the peak field, at the usable radius: the first power left out, and a term not worth its cost.
TRUNCATION = 5e-3
WEAK_TERM = 5e-5
SPLINE_DEGREE = 7


def fit_field(grid: Grid, frequency: float, azimuthal: int | None, fit_radius: float | None) -> MappedField:
    """Fit a real standing wave. `azimuthal` and `fit_radius` are found from the samples if None."""
    grid = between_walls(grid)
    k0 = 2 * np.pi * frequency / c
    lines, radius, multipoles = _select(grid, k0, azimuthal, fit_radius)
    points = grid.points()[lines]
    reach = float(np.abs(points).max())
    z, electric = _evenly_spaced(grid.z, grid.cartesian(lines))
    if not electric.any():
        raise InputError("the field is zero near the axis; export a mode that the beam can see")
    if reach:
        # Shorter waves die out within a twentieth of the radius; a few are needed to measure the noise.
        kappa = min(max(40 / reach, 24 * np.pi / np.ptp(z)), 300 / reach)
    else:
        # Off the axis a wave grows as I₀(κρ), and with it the table's errors.
        kappa = 8 / fit_radius if fit_radius else np.inf
    cylinder = Cylinder(points, z, electric, k0, float(np.hypot(k0, kappa)))
    components, missing, measured = _components(cylinder, multipoles, grid.has_transverse)
    order = _dominant_order(cylinder, components, azimuthal)

    powers = MOST_POWERS if fit_radius else MAP_POWERS if reach else TABLE_POWERS
    field = field_from_components(components, frequency, float(z[0]), float(z[-1]), radius, order, powers)
    return replace(
        field,
        # One half plane says too little about the rest of a mode that is not round.
        stored_energy=None if order and len(grid.v) == 1 else stored_energy(grid),
        residual=_residual(field, grid, lines, measured),
        missing_transverse=missing,
    )


def field_from_components(
    components: list[MultipoleSeries],
    frequency: float,
    z_start: float,
    z_end: float,
    radius: float,
    azimuthal: int,
    powers: int = MAP_POWERS,
) -> MappedField:
    """The waves as splines along z times powers of ρ², up to that radius or as far as so many powers reach."""
    k0 = 2 * np.pi * frequency / c
    length = z_end - z_start
    k_top = max(component.series.k[-1] for component in components)
    nodes = np.linspace(z_start, z_end, 48 + int(2 * k_top * length))
    profiles, radius = _truncate(gradients(components, k0, nodes, powers + 1), powers, radius, k0)
    spline = make_interp_spline(nodes, np.transpose(list(profiles.values())), SPLINE_DEGREE)
    # The wave with the same ratio of sixth derivative to value is as hard for a quintic to follow.
    sixth = _size(dict(zip(profiles, spline(nodes, 6).T, strict=True)), radius) / _size(profiles, radius)
    return MappedField(
        frequency=frequency,
        z_start=z_start,
        z_end=z_end,
        radius=radius,
        azimuthal=azimuthal,
        terms=tuple(profiles),
        knots=spline.t,
        coefficients=np.ascontiguousarray(spline.c),
        wavenumber=float(max(min(sixth ** (1 / 6), k_top), 1 / length)),
        stored_energy=None,
        residual=0.0,
        missing_transverse=None,
    )


def _select(
    grid: Grid, k0: float, azimuthal: int | None, fit_radius: float | None
) -> tuple[np.ndarray, float, list[Multipole]]:
    """The lines of samples to fit, the radius that they vouch for, and the multipoles they can tell apart."""
    points = grid.points()
    rho = np.abs(points)
    if len(points) == 1 and rho[0] == 0:
        if azimuthal:
            raise InputError(
                f"a table of E_z on the axis cannot describe a mode with azimuthal = {azimuthal}, which has "
                "no E_z there; give a 3-D map, or leave out file for a lumped mode"
            )
        # No cavity is much wider than the pillbox of the same frequency.
        return np.zeros(1, dtype=int), fit_radius or 2.405 / k0, [Multipole(0, False)]

    edge, planar = _extent(grid)
    metal = metal_radius(grid)
    radius = _fitted_radius(grid, k0, edge, metal, fit_radius)
    live = grid.electric.any(axis=(0, 3)).ravel() & (rho < metal)
    lines = np.flatnonzero(live & (rho <= radius * (1 + 1e-9)))
    if len(lines) < (2 if planar else 12):
        # A narrow or coarse map cannot spare its corners.
        lines = np.flatnonzero(live & (rho <= max(1.5 * radius, np.sort(rho)[:9].max()) * (1 + 1e-9)))
    if not len(lines) or not radius:
        raise InputError(
            "the axis x = y = 0 runs through metal (the field is zero on part of it); export only the "
            "stretch of z that the beam can pass"
        )
    if len(lines) > MAX_LINES:
        # A regular stride could fall in step with the grid.
        lines = np.sort(np.random.default_rng(0).choice(lines, MAX_LINES, replace=False))
    if planar:
        orders = [azimuthal or 0]
    else:
        directions = len(np.unique(np.round(np.exp(1j * np.angle(points[rho > 0])), 6)))
        highest = min(max(MAX_ORDER, azimuthal or 0), (directions - 1) // 2, len(lines) // 2)
        orders = list(range(highest + 1))
    return lines, float(radius), [Multipole(m, sine) for m in orders for sine in (False, True)]


def _fitted_radius(grid: Grid, k0: float, edge: float, metal: float, stated: float | None) -> float:
    """For a grid that ends at the radius `edge`, and has its nearest metal at the radius `metal`."""
    if stated:
        if stated > edge * (1 + 1e-9) or stated >= metal:
            limit = f"holds metal at {metal:.4g} m" if metal <= edge else f"ends at {edge:.4g} m"
            raise InputError(f"fit_radius is {stated:.4g} m, but the map {limit} from the axis; make it smaller")
        return stated
    radius = min(edge, CLEARANCE * metal)
    step = float(np.median(np.diff(grid.z)))
    if k0 * step > COARSE_STEP:
        # Within a step of the metal the field holds waves too short for the grid, which would pose as longer ones.
        return min(radius, max(metal - step, metal / 3))
    return radius


def _extent(grid: Grid) -> tuple[float, bool]:
    """The radius of the largest circle in the grid, and whether the grid is only a plane through the axis."""
    if grid.polar:
        return float(grid.u[-1]), len(grid.v) <= 2
    for across, other in (grid.u, grid.v), (grid.v, grid.u):
        if len(across) > 1 and not other.any():
            return float(np.abs(across).max()), True
    edge = min(-grid.u[0], grid.u[-1], -grid.v[0], grid.v[-1])
    if edge <= 0:
        raise InputError(
            f"the map spans x = {grid.u[0]:.4g} to {grid.u[-1]:.4g} m and y = {grid.v[0]:.4g} to "
            f"{grid.v[-1]:.4g} m; export it on all sides of the beam axis, which must be x = y = 0"
        )
    return float(edge), False


def _evenly_spaced(z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    step = np.median(np.diff(z))
    if np.ptp(np.diff(z)) < 1e-6 * step:
        return np.linspace(z[0], z[-1], len(z)), values
    # A spline through two samples that nearly coincide would magnify their noise.
    local = np.maximum(np.append(np.diff(z)[1:], 0), np.append(0, np.diff(z)[:-1]))
    apart = np.append(np.diff(z) > 0.05 * np.minimum(local, step), True)
    even = np.linspace(z[0], z[-1], min(max(round(np.ptp(z) / step) + 1, len(z)), MAX_PLANES))
    return even, CubicSpline(z[apart], values[..., apart], axis=-1)(even)


def _components(
    cylinder: Cylinder, multipoles: list[Multipole], has_transverse: bool
) -> tuple[list[MultipoleSeries], str | None, slice]:
    """The fit, why it lacks transverse fields if it does, and the axes of E that it was fitted to."""
    samples = cylinder.electric
    shapes = {multipole: longitudinal_parts(multipole) for multipole in multipoles}
    components = MultipoleFit(cylinder, samples, LONGITUDINAL, shapes).components()
    implied = [from_divergence(component) for component in components]
    expected = sum((cylinder.field(component) for component in implied), np.zeros_like(samples))
    # Zeros are data only if div E = 0 allows them; otherwise they stand for columns that were not filled.
    if has_transverse and (samples[:2].any() or np.linalg.norm(expected) < 0.01 * np.linalg.norm(samples)):
        shapes = {multipole: transverse_parts(multipole) for multipole in multipoles}
        second = MultipoleFit(cylinder, samples - expected, TRANSVERSE, shapes).components()
        return components + implied + second, None, ALL_AXES
    highest = max((component.multipole.order for component in components), default=0)
    if highest:
        why = f"the map holds only E_z, and its azimuthal order {highest} needs the transverse E as well"
        return components, why, LONGITUDINAL
    return components + implied, None, LONGITUDINAL


def _dominant_order(cylinder: Cylinder, components: list[MultipoleSeries], stated: int | None) -> int:
    fields: dict[int, np.ndarray] = {}
    for component in components:
        order = component.multipole.order
        fields[order] = fields.get(order, 0.0) + cylinder.field(component)
    power = {order: float(np.sum(field**2)) for order, field in fields.items()}
    if not power:
        raise InputError("no smooth field fits the map; check its units, its columns, frequency and azimuthal")
    strongest = max(power, key=power.__getitem__)
    if stated is not None and power.get(stated, 0.0) < 0.1 * power[strongest]:
        raise InputError(f"azimuthal is {stated}, but the map's order is {strongest}; correct azimuthal, or remove it")
    return strongest if stated is None else stated


def _size(profiles: dict[Monomial, np.ndarray], radius: float) -> float:
    """The terms' rms round a circle, added in quadrature, at the z where that is largest."""
    squares = (
        profile**2 * radius ** (2 * term.order + 4 * term.power) / (2 if term.order else 1)
        for term, profile in profiles.items()
    )
    return float(np.sqrt(np.max(sum(squares))))


def _truncate(
    profiles: dict[Monomial, np.ndarray], powers: int, radius: float, k0: float
) -> tuple[dict[Monomial, np.ndarray], float]:
    """The terms that matter below the power `powers`, and the radius up to which that many suffice."""
    leading = {term: profile for term, profile in profiles.items() if term.power == 0}
    omitted = {term: profile for term, profile in profiles.items() if term.power == powers}
    while _size(omitted, radius) > TRUNCATION * _size(leading, radius):
        radius *= 0.98
    # In a narrow map a small term can still be much of the gradient, whose scale is k0 times the field.
    weak = WEAK_TERM * _size(leading, radius) * min(1.0, k0 * radius)
    kept = (term for term in sorted(profiles) if term.power < powers)
    return {term: profiles[term] for term in kept if _size({term: profiles[term]}, radius) > weak}, radius


def _residual(field: MappedField, grid: Grid, lines: np.ndarray, axes: slice) -> float:
    """The misfit of the final terms to the original samples, inside the usable radius."""
    rho = np.abs(grid.points()[lines])
    lines = lines[rho <= max(field.radius * (1 + 1e-9), np.sort(rho)[:2].max())]
    points = grid.points()[lines]
    samples = grid.cartesian(lines)
    fitted = np.zeros_like(samples)
    for term, profile in zip(field.terms, field.profiles(grid.z), strict=True):
        fitted[term.axis] += np.outer(term.at(points), profile)
    return float(np.linalg.norm((fitted - samples)[axes]) / np.linalg.norm(samples[axes]))


def r_over_q_uncertainty(grid: Grid, field: MappedField) -> float:
    """An estimate of the relative error of V²/ωU, for a map that gives its stored energy."""
    grid = between_walls(grid)
    electric, magnetic = energies(grid)
    # Where a wall falls between the samples is a matter of chance, so the two energies may agree by chance.
    # That error grows at least as the step, so it is at most half of what a grid with twice the step shows.
    coarser = [energies(_thinned(grid, across, along))[0] for across in (1, 2) for along in (1, 2)]
    energy = max(abs(magnetic - electric), np.abs(np.subtract(coarser, electric)).max() / 2) / electric
    return float(np.hypot(energy, 2 * _voltage_uncertainty(grid, field)))


def _thinned(grid: Grid, across: int, along: int) -> Grid:
    """The two ends of each axis, and every second sample between them from the given one on, if enough remain."""
    assert grid.magnetic is not None

    def kept(axis: np.ndarray, first: int) -> np.ndarray:
        return np.unique([0, *range(first, len(axis), 2), len(axis) - 1]) if len(axis) > 8 else np.arange(len(axis))

    u = kept(grid.u, across)
    z = kept(grid.z, along)
    v = np.arange(len(grid.v)) if grid.polar else kept(grid.v, across)
    samples = np.ix_(np.arange(3), u, v, z)
    return replace(
        grid, u=grid.u[u], v=grid.v[v], z=grid.z[z], electric=grid.electric[samples], magnetic=grid.magnetic[samples]
    )


def _voltage_uncertainty(grid: Grid, field: MappedField) -> float:
    """How far the fit's voltage is from that of a spline through the samples on the line nearest to the axis."""
    from scipy.interpolate import CubicSpline

    points = grid.points()
    line = int(np.abs(points).argmin())
    if field.azimuthal or abs(points[line]) > field.radius:
        return 0.0
    z = np.linspace(grid.z[0], grid.z[-1], 8 * len(grid.z))
    sampled = CubicSpline(grid.z, grid.electric[2].reshape(len(points), -1)[line])(z)
    fitted = field.electric(points[line].real, points[line].imag, z)[2]
    wave = np.exp(2j * np.pi * field.frequency / c * z)
    voltages = np.abs(np.trapezoid(np.array([sampled, fitted]) * wave, z))
    # A mode that hardly accelerates is judged against a tenth of what its field could give.
    return float(np.ptp(voltages) / (max(voltages[1], 0.1 * np.trapezoid(np.abs(fitted), z)) or 1))
