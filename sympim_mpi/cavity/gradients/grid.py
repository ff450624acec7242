"""A field sampled on a grid: its standing-wave part, where it has metal, and the energy it stores."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np
from scipy.constants import epsilon_0, mu_0

from sympim_mpi.base.errors import InputError

MIN_PLANES = 4
# A cavity's two energies are equal, but a staircase wall, where B is largest, costs a few per cent.
ENERGY_MISMATCH = 0.05
# The rms tangential E on a face of the grid, relative to the peak, below which the field has ended.
EDGE_FIELD = 0.03


@dataclass(frozen=True, eq=False)
class Grid:
    """Samples on ascending axes (x, y, z), or (ρ, θ, z) if `polar`. An on-axis table has u = v = [0].

    Fields are [component along those axes, u, v, z] in V/m and T, real or complex with the time factor
    exp(−iωt), and zero in metal.
    """

    polar: bool
    u: np.ndarray
    v: np.ndarray
    z: np.ndarray
    electric: np.ndarray
    magnetic: np.ndarray | None = None
    has_transverse: bool = True  # false if only E_z was given

    @classmethod
    def on_axis(cls, z: np.ndarray, e_z: np.ndarray) -> "Grid":
        electric = np.zeros((3, 1, 1, len(z)), dtype=e_z.dtype)
        electric[2, 0, 0] = e_z
        return cls(False, np.zeros(1), np.zeros(1), z, electric, has_transverse=False)

    def points(self) -> np.ndarray:
        """x + iy of each line of samples along z."""
        u, v = (axis.ravel() for axis in np.meshgrid(self.u, self.v, indexing="ij"))
        return u * np.exp(1j * v) if self.polar else u + 1j * v

    def cartesian(self, lines: np.ndarray) -> np.ndarray:
        """E_x, E_y and E_z on those lines, as [axis, line, z]."""
        field = self.electric.reshape(3, -1, len(self.z))[:, lines]
        if self.polar:
            angle = self.v[lines % len(self.v), None]
            cos = np.cos(angle)
            sin = np.sin(angle)
            return np.stack([field[0] * cos - field[1] * sin, field[0] * sin + field[1] * cos, field[2]])
        return field


def standing_part(grid: Grid) -> tuple[Grid, float]:
    """The real E at the instant when it is largest, and the rms a quarter period later relative to it."""
    # The cut lies at −45°, away from the real and imaginary fields that solvers write.
    phase = np.angle(-1j * np.sum(grid.electric**2)) / 2 + np.pi / 4
    turned = grid.electric * np.exp(-1j * phase)
    quadrature = float(np.linalg.norm(turned.imag) / np.linalg.norm(turned.real))
    return replace(grid, electric=turned.real.copy()), quadrature


def between_walls(grid: Grid) -> Grid:
    """Drop the planes of zeros behind an end wall, where the field jumps instead of dying away."""
    size = np.sqrt(np.sum(grid.electric**2, axis=(0, 1, 2)))
    live = np.flatnonzero(size)
    if len(live) < MIN_PLANES:
        raise InputError(f"the field is given at {len(live)} values of z, and a fit needs {MIN_PLANES} or more")

    def jumps(edge: int, inner: int) -> bool:
        return bool(size[edge] > max(1e-3 * size.max(), 3 * abs(size[inner] - size[edge])))

    start = live[0] if jumps(live[0], live[1]) else 0
    stop = live[-1] + 1 if jumps(live[-1], live[-2]) else len(size)
    magnetic = None if grid.magnetic is None else grid.magnetic[..., start:stop]
    return replace(grid, z=grid.z[start:stop], electric=grid.electric[..., start:stop], magnetic=magnetic)


def metal_radius(grid: Grid) -> float:
    """The distance from the axis to the nearest sample in metal; infinite if there is none."""
    rho = np.abs(grid.points())
    size = np.abs(grid.electric).max(axis=0).reshape(len(rho), -1)
    planes = size.max(axis=0) > 1e-4 * size.max()
    # Far down a beam pipe, zeros may be no more than rounding.
    zero = size[:, planes] == 0
    empty = zero.all(axis=1)
    # A node is one sample thick, an iris more.
    iris = (zero[:, 1:] & zero[:, :-1]).any(axis=1) & ~empty
    if grid.magnetic is not None:
        # On a coarse grid an iris is one sample thick too, but at a node of E there is B.
        no_b = ~grid.magnetic.any(axis=0).reshape(len(rho), -1)[:, planes]
        iris |= (zero & no_b).any(axis=1) & ~empty & (rho > 0)
    nearest = rho[iris].min(initial=np.inf)
    # A line without any field lies in a nodal plane, or, if most of its ring is alike, in the outer wall.
    thickness = 1.5 * np.diff(grid.u).max(initial=0.0)
    for radius in np.unique(rho[empty & (rho > 0) & (rho < nearest)]):
        if empty[(rho >= radius) & (rho <= radius + thickness)].mean() > 0.6:
            return float(radius)
    # The outer wall may hold noise instead of zeros: there, hardly any line rises above it.
    samples = grid.electric.reshape(3, len(rho), -1)
    quiet = np.mean(samples**2, axis=2).max(axis=0) < 2 * max(map(white_noise, samples))
    for radius in np.unique(rho[quiet & (rho > 0) & (rho < nearest)]):
        if quiet[rho >= radius].mean() > 0.95:
            return float(radius)
    return float(nearest)


def white_noise(samples: np.ndarray) -> float:
    """The variance of one sample, from a difference along z so high that little of the field is left."""
    order = min(10, samples.shape[-1] - 2)
    squares = np.diff(samples, order) ** 2 / comb(2 * order, order)
    return float(np.median(squares)) / 0.455  # the median of χ²


def trapezoid_weights(x: np.ndarray) -> np.ndarray:
    return np.convolve(np.diff(x), [0.5, 0.5])


def energies(grid: Grid) -> tuple[float, float]:
    """The peak electric and magnetic energies on the grid, in J."""
    assert grid.magnetic is not None
    if grid.polar:
        from scipy.interpolate import CubicSpline

        # ρE² has a slope on the axis, which makes the trapezoid rule too crude.
        radial = CubicSpline(grid.u, np.diag(grid.u)).integrate(grid.u[0], grid.u[-1])
        area = np.outer(radial, np.full(len(grid.v), 2 * np.pi / len(grid.v)))
    else:
        area = np.outer(trapezoid_weights(grid.u), trapezoid_weights(grid.v))
    length = trapezoid_weights(grid.z)
    electric = epsilon_0 / 2 * np.sum(area * ((grid.electric**2).sum(axis=0) @ length))
    magnetic = np.sum(area * ((np.abs(grid.magnetic) ** 2).sum(axis=0) @ length)) / (2 * mu_0)
    return float(electric), float(magnetic)


def stored_energy(grid: Grid) -> float | None:
    """The energy in J, if the grid covers the cavity: the field ends inside, and E and B hold the same."""
    if grid.magnetic is None or len(grid.u) < 4 or not (grid.polar or len(grid.v) >= 4):
        return None
    squares = grid.electric**2
    faces = [squares[[0, 1], :, :, 0], squares[[0, 1], :, :, -1], squares[[1, 2], -1]]
    if not grid.polar:
        faces += [squares[[1, 2], 0], squares[[0, 2], :, 0], squares[[0, 2], :, -1]]
    if any(face.sum(axis=0).mean() > EDGE_FIELD**2 * squares.max() for face in faces):
        return None
    electric, magnetic = energies(grid)
    return electric if abs(magnetic - electric) < ENERGY_MISMATCH * electric else None
