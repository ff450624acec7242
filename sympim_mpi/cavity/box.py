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
from sympim_mpi.kernel.thick.layout import AX, AY, AZ, STATIC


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
        parts: dict[int, list[tuple[int, int, int, int, float]]] = {AX: [], AY: [], AZ: [], STATIC: []}
        for number, (name, mode) in enumerate(chosen.items()):
            eigenmode, weights = self._weights(name, mode)
            modes.append(eigenmode)
            shape = disc_average(self.cutoff(mode) * particle_radius)
            for axis, weight in weights.items():
                if weight and (full or axis in (AZ, STATIC)):
                    parts[axis].append((number, mode.p, mode.m, mode.n, weight * shape))
        section = Rectangle(self.width, self.height)
        arrays = {axis: np.array(listed, PART) for axis, listed in parts.items()}
        components = standing_components(dict.fromkeys(parts, section), self.length, arrays)
        return Eigenmodes(self.length, section, modes, components)

    def _weights(self, name: str, mode: Indices) -> tuple[Eigenmode, dict[int, float]]:
        """A mode's figures, and the weight of each of its components."""
        family, m, n, p, _ = mode
        kx = pi * m / self.width
        ky = pi * n / self.height
        kz = pi * p / self.length
        across = self.cutoff(mode)
        k = hypot(across, kz)
        frequency = c * k / (2 * pi)
        unit = sqrt(8 / (epsilon_0 * self.area * self.length))  # of a product of three sines
        if family == "static":
            return Eigenmode(name, 0.0, across=(across / k) ** 2), {STATIC: unit / k}
        if family == "TE":
            size = unit / across / (1 if m and n else sqrt(2))
            return Eigenmode(name, frequency, has_transverse=True), {AX: size * ky, AY: -size * kx}
        along = unit * across / k / (1 if p else sqrt(2))
        weights = {AX: -along * kx * kz / across**2, AY: -along * ky * kz / across**2, AZ: along}
        # An even index has a node on the axis. f_z then starts as x, y or xy; only its sign matters.
        sign = (-1) ** (m // 2 + n // 2)
        order = 2 - m % 2 - n % 2
        steepness = (ky if m % 2 else kx) / k if order == 1 else 1.0
        return Eigenmode(name, frequency, order, p, sign * along, p > 0, steepness=steepness), weights
