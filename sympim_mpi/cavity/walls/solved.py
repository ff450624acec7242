"""A cavity's solved modes, in a form that needs no solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import inf, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c, mu_0

from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.series import mapped_profiles
from sympim_mpi.cavity.walls.geometry import Wall

MISFIT = 0.01  # of the rms field; a mode's series is taken to hold out to the radius at which its error is this


class SolvedMode(NamedTuple):
    """A mode with E_z ∝ cos mθ. Its field and its peaks are those at 1 J."""

    field: MappedField
    geometry_factor: float  # Ω: Q₀ times the surface resistance
    peak_electric: float  # V/m on the wall; infinite if the wall has a sharp corner
    peak_magnetic: float  # A/m, likewise
    frequency_error: float  # Hz: the change when the elements' degree is lowered by one
    r_over_q_error: float  # Ω, likewise

    def r_over_q(self, beta: float = 1.0) -> float:
        """In Ω and the linac convention, per (kρ)^2m, for a rigid particle of that speed."""
        return float(self.r_over_q_curve(np.array([beta]))[0])

    def r_over_q_curve(self, betas: NDArray[np.float64]) -> NDArray[np.float64]:
        """`r_over_q` at each of many speeds."""
        omega = 2 * pi * self.field.frequency
        voltages = mapped_profiles(self.field, 0.0).transit(np.zeros(len(betas), int), omega / (c * betas))
        return np.abs(voltages) ** 2 / omega

    def best_beta(self) -> float:
        """The speed with the largest R/Q, to three decimals."""
        betas = np.arange(20, 1001) / 1000
        return float(betas[self.r_over_q_curve(betas).argmax()])

    def q0(self, conductivity: float | None, surface_resistance: float | None) -> float:
        """The quality factor of the wall alone, given one of these in S/m or Ω; infinite without either."""
        if conductivity:
            surface_resistance = sqrt(pi * self.field.frequency * mu_0 / conductivity)
        return self.geometry_factor / surface_resistance if surface_resistance else inf


class Polarised(NamedTuple):
    """One polarisation of a solved mode."""

    name: str
    mode: SolvedMode
    second: bool  # with E_z ∝ sin mθ


class CrossSection(NamedTuple):
    """The modes' fields in the whole cavity, for pictures."""

    points: NDArray[np.complex64]  # z + ir, as [triangle, point]: the corners, and then the middles of the sides
    electric: NDArray[np.float32]  # V/m at 1 J, as [mode, component, triangle, point] for E_z, E_r and E_θ


@dataclass(frozen=True, eq=False)
class SolvedWall:
    wall: Wall  # as tuned
    modes: tuple[SolvedMode, ...]  # by azimuthal order, and then by frequency
    untuned_frequency: float = 0.0  # Hz, of the fundamental; 0 if the wall is as given
    radius_change: float = 0.0  # m, by which tuning moved the wall's largest radius

    @cached_property
    def polarised(self) -> list[Polarised]:
        """All modes by name: "m1_7" is the seventh with m = 1, and "m1_7s" its second polarisation."""
        listed = []
        counts: dict[int, int] = {}
        for mode in self.modes:
            m = mode.field.azimuthal
            counts[m] = counts.get(m, 0) + 1
            listed += [
                Polarised(f"m{m}_{counts[m]}" + "s" * second, mode, second) for second in (False, True)[: 1 + (m > 0)]
            ]
        return listed

    @cached_property
    def fundamental(self) -> int | None:
        """The accelerating mode's place among the modes; None if its band was not solved in full."""
        return find_fundamental(self.wall, [mode.field for mode in self.modes])

    @property
    def flatness(self) -> float | None:
        """The fundamental's peak field on the axis in its weakest cell, over that in its strongest."""
        if self.fundamental is None:
            return None
        peaks = np.abs(_in_cells(self.wall, self.modes[self.fundamental].field)).max(axis=1)
        return float(peaks.min() / peaks.max())

    @property
    def series_radius(self) -> float:
        """How far from the axis every mode's series holds."""
        return min(mode.field.radius for mode in self.modes)

    def cutoff(self, m: int) -> float:
        """The frequency above which modes of that order would leave by the wider pipe; infinite without a pipe."""
        from scipy.special import jn_zeros, jnp_zeros

        radius = self.wall.pipe_radius
        return float((jnp_zeros if m else jn_zeros)(m, 1)[0]) * c / (2 * pi * radius) if radius else inf

    def is_above_cutoff(self, mode: SolvedMode) -> bool:
        """Whether the real mode leaks away, so that the closed ends give neither its Q nor its exact frequency."""
        return mode.field.frequency > self.cutoff(mode.field.azimuthal)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain numeric arrays. Checkpoints hold them in place of the solver, so the keys must not change."""
        arrays = {
            "wall": self.wall.to_array(),
            "magnetic_ends": np.array(self.wall.magnetic, np.int64),
            "tuning": np.array([self.untuned_frequency, self.radius_change]),
            "figures": np.array([mode[1:] for mode in self.modes]),
        }
        # Each array of the fields is stored for all modes at once, since a file is slow to give up many small ones.
        fields = [mode.field.to_arrays() for mode in self.modes]
        for name in fields[0]:
            arrays[f"values.{name}"] = np.concatenate([field[name].ravel() for field in fields])
            arrays[f"shapes.{name}"] = np.array([field[name].shape for field in fields], np.int64)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "SolvedWall":
        """The exact inverse of `to_arrays`."""
        figures = arrays["figures"].tolist()
        fields: list[dict[str, NDArray[Any]]] = [{} for _ in figures]
        for name in (path.removeprefix("shapes.") for path in arrays if path.startswith("shapes.")):
            shapes = arrays[f"shapes.{name}"]
            pieces = np.split(arrays[f"values.{name}"], shapes.prod(axis=1).cumsum()[:-1])
            for field, piece, shape in zip(fields, pieces, shapes, strict=True):
                field[name] = piece.reshape(shape)
        modes = tuple(
            SolvedMode(MappedField.from_arrays(field), *of_mode) for field, of_mode in zip(fields, figures, strict=True)
        )
        wall = Wall.from_array(arrays["wall"])
        if "magnetic_ends" in arrays:  # the first releases had none
            wall = replace(wall, magnetic=tuple(arrays["magnetic_ends"].astype(bool).tolist()))
        return cls(wall, modes, *arrays["tuning"].tolist())


def find_fundamental(wall: Wall, fields: Sequence[MappedField]) -> int | None:
    """The π mode: of the lowest monopoles, one for each cell, that whose sign best alternates from cell to cell."""
    cells = len(wall.cell_edges) - 1
    band = [field for field in fields[:cells] if field.azimuthal == 0]
    if len(band) < cells:
        return None
    sums = np.array([_in_cells(wall, field).mean(axis=1) * np.diff(wall.cell_edges) for field in band])
    return int(np.argmax(np.abs(sums @ (-1.0) ** np.arange(cells)) / np.linalg.norm(sums, axis=1)))


def _in_cells(wall: Wall, field: MappedField) -> NDArray[np.float64]:
    """E_z on the axis, as [cell, point]."""
    z = np.array([np.linspace(start, end, 401) for start, end in pairwise(wall.cell_edges)])
    return np.asarray(field.electric(0 * z.ravel(), 0 * z.ravel(), z.ravel())[2].reshape(z.shape))
