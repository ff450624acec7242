"""How far the R/Q that a map gives may be off, because its grid is coarse."""

from dataclasses import replace

import numpy as np
from scipy.constants import c

from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.gradients.grid import Grid, between_walls, energies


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

    u, z = kept(grid.u, across), kept(grid.z, along)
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
