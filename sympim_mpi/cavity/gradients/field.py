"""The fitted field of one mode: functions of z times polynomials in x and y."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Monomial(NamedTuple):
    """The factor (x² + y²)^power (Im if sine else Re)(x + iy)^order in E along `axis` (0, 1, 2: x, y, z)."""

    axis: int
    order: int
    sine: bool
    power: int

    def at(self, points: np.ndarray) -> np.ndarray:
        """The factor at points given as x + iy."""
        angular = points**self.order
        return np.abs(points) ** (2 * self.power) * (angular.imag if self.sine else angular.real)


@dataclass(frozen=True, eq=False)
class MappedField:
    """A real standing wave, E_axis = Σ profile(z) × term(x, y), in SI and at the amplitude of its map."""

    frequency: float  # Hz
    z_start: float  # m, in the map's own coordinates
    z_end: float
    radius: float  # m; the fit holds inside it
    azimuthal: int  # the dominant order
    terms: tuple[Monomial, ...]
    knots: np.ndarray  # of the B-splines in z, m
    coefficients: np.ndarray  # [basis function, term]
    wavenumber: float  # rad/m, the highest along z that matters
    stored_energy: float | None  # J, if the map covers the cavity
    residual: float  # rms misfit to the map, relative to the map's rms
    missing_transverse: str | None  # why there are only terms of E_z

    @property
    def degree(self) -> int:
        return len(self.knots) - len(self.coefficients) - 1

    def profiles(self, z: np.ndarray) -> np.ndarray:
        """Each term's function of z, as [term, z], in V/m per m^(order + 2 power)."""
        from scipy.interpolate import BSpline

        return np.ascontiguousarray(BSpline(self.knots, self.coefficients, self.degree)(z).T)

    def electric(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """E in V/m at a list of points, as [axis, point]."""
        x, y, z = np.broadcast_arrays(*np.atleast_1d(x, y, z))
        field = np.zeros((3, len(z)))
        for term, profile in zip(self.terms, self.profiles(z), strict=True):
            field[term.axis] += profile * term.at(x + 1j * y)
        return field

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain numeric arrays. Checkpoints hold them in place of the map, so the keys must not change."""
        return {
            "frequency_Hz": np.array([self.frequency]),
            "z_range_m": np.array([self.z_start, self.z_end]),
            "radius_m": np.array([self.radius]),
            "azimuthal": np.array([self.azimuthal], dtype=np.int64),
            "terms": np.array(self.terms, dtype=np.int64).reshape(-1, 4),
            "knots_m": self.knots,
            "coefficients": self.coefficients,
            "wavenumber_per_m": np.array([self.wavenumber]),
            "stored_energy_J": np.array([] if self.stored_energy is None else [self.stored_energy]),
            "residual": np.array([self.residual]),
            "missing_transverse_utf8": np.array(list((self.missing_transverse or "").encode()), np.uint8),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "MappedField":
        """The exact inverse of `to_arrays`."""
        energy = arrays["stored_energy_J"]
        return cls(
            frequency=float(arrays["frequency_Hz"][0]),
            z_start=float(arrays["z_range_m"][0]),
            z_end=float(arrays["z_range_m"][1]),
            radius=float(arrays["radius_m"][0]),
            azimuthal=int(arrays["azimuthal"][0]),
            terms=tuple(Monomial(int(a), int(m), bool(s), int(j)) for a, m, s, j in arrays["terms"]),
            knots=np.array(arrays["knots_m"], dtype=float),
            coefficients=np.array(arrays["coefficients"], dtype=float),
            wavenumber=float(arrays["wavenumber_per_m"][0]),
            stored_energy=float(energy[0]) if len(energy) else None,
            residual=float(arrays["residual"][0]),
            missing_transverse=bytes(arrays["missing_transverse_utf8"].tolist()).decode() or None,
        )
