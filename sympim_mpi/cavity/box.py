"""A rectangular box, centred on the axis."""

from dataclasses import dataclass
from math import hypot, pi, sqrt

import numpy as np
from scipy.constants import c, epsilon_0

from sympim_mpi.cavity.eigenmodes import (
    PART,
    Eigenmode,
    Eigenmodes,
    Indices,
    Rectangle,
    disc_average,
    standing_components,
)
from sympim_mpi.kernel.thick.layout import AX, AY, AZ, PHI


@dataclass(frozen=True)
class Box:
    width: float
    height: float
    length: float

    rule = "TM needs m ≥ 1 and n ≥ 1; TE needs p ≥ 1, and m or n ≥ 1"

    @property
    def area(self) -> float:
        return self.width * self.height

    def exists(self, mode: Indices) -> bool:
        if mode.family == "TE":
            return mode.p >= 1 and mode.m + mode.n >= 1
        return mode.m >= 1 and mode.n >= 1 and (mode.family == "TM" or mode.p >= 1)

    def angles(self, m: int) -> list[float]:
        """A box has one mode for each set of indices."""
        return [0.0]

    def cutoff(self, mode: Indices) -> float:
        """The transverse wavenumber, rad/m."""
        return pi * hypot(mode.m / self.width, mode.n / self.height)

    def eigenmodes(self, chosen: dict[str, Indices], particle_radius: float, full: bool) -> Eigenmodes:
        modes = []
        parts: dict[int, list[tuple[int, int, int, int, float]]] = {AX: [], AY: [], AZ: [], PHI: []}
        unit = sqrt(8 / (epsilon_0 * self.area * self.length))  # of a product of three sines
        for number, (name, mode) in enumerate(chosen.items()):
            family, m, n, p, _ = mode
            kx, ky, kz, across = (
                pi * m / self.width,
                pi * n / self.height,
                pi * p / self.length,
                self.cutoff(mode),
            )
            k = hypot(across, kz)
            if family == "TM":
                along = unit * across / k / (1 if p else sqrt(2))
                weights = {AX: -along * kx * kz / across**2, AY: -along * ky * kz / across**2, AZ: along}
                # An even index has a node on the axis. f_z then starts as x, y or xy; only its sign matters.
                sign, order = (-1) ** (m // 2 + n // 2), 2 - m % 2 - n % 2
                steepness = (ky if m % 2 else kx) / k if order == 1 else 1.0
                modes.append(Eigenmode(name, c * k / (2 * pi), order, p, sign * along, p > 0, steepness=steepness))
            elif family == "TE":
                size = unit / across / (1 if m and n else sqrt(2))
                weights = {AX: size * ky, AY: -size * kx}
                modes.append(Eigenmode(name, c * k / (2 * pi), has_transverse=True))
            else:
                weights = {PHI: unit / k}
                modes.append(Eigenmode(name, 0.0, across=(across / k) ** 2))
            for axis, weight in weights.items():
                if weight and (full or axis in (AZ, PHI)):
                    parts[axis].append((number, p, m, n, weight * disc_average(across * particle_radius)))
        section = Rectangle(self.width, self.height)
        arrays = {axis: np.array(own, PART) for axis, own in parts.items()}
        components = standing_components(dict.fromkeys(parts, section), self.length, arrays)
        return Eigenmodes(self.length, section, modes, components)
