"""What the solver is asked for, and what that will take."""

from math import ceil, pi
from typing import NamedTuple

from scipy.constants import c

from sympim_mpi.cavity.walls.elliptical import EllipticalCavity
from sympim_mpi.cavity.walls.geometry import Wall

ELEMENT_PHASE = 1.5  # rad of the shortest wave across an element; with degree 5, frequencies are then good to 1e-9
ELEMENT_BYTES = 450e3  # for an element's share of the matrices, their factors and the search's vectors
SOLVER_BYTES = 350e6  # Python, NGSolve and the other libraries
FIELD_BYTES = 12e3  # for one mode along one bore's length: its series, and its tables in the kernel


class Problem(NamedTuple):
    """All that decides a cavity's solved modes."""

    shape: Wall | EllipticalCavity
    max_frequency: float  # Hz
    max_azimuthal: int
    tune_to: float | None = None  # Hz, for the fundamental

    def wall(self, radius_change: float = 0.0) -> Wall:
        """The wall with its largest radius changed by that many metres, as tuning does it.

        Elliptical cells have their equators moved and keep their irises. Any other wall is stretched along r.
        """
        if isinstance(self.shape, Wall):
            return self.shape.widened(1 + radius_change / self.shape.radius)
        return self.shape.wall(radius_change)

    def element_size(self, wall: Wall) -> float:
        return min(ELEMENT_PHASE * c / (2 * pi * self.max_frequency), wall.radius / 3)

    def expected_size(self) -> tuple[int, float]:
        """Roughly how many modes there are, with both polarisations, and the bytes that they take to find and use."""
        wall = self.wall()
        k = 2 * pi * self.max_frequency / c
        # Weyl's law, for each family in the half plane. An order m lives only where kr > m.
        family = wall.area * k * k / (4 * pi)
        shares = (max(0.0, 1 - m / (k * wall.radius)) ** 2 for m in range(1, self.max_azimuthal + 1))
        modes = ceil(family * (1 + 4 * sum(shares)))
        bores = (wall.z_end - wall.z_start) / wall.bore
        elements = 2.5 * wall.area / self.element_size(wall) ** 2 + 4 * (len(wall.segments) + bores)
        elements += 80 * len(wall.sharp_corners)
        waves = bores * 8 + k * (wall.z_end - wall.z_start) / pi
        for_elements = elements * (ELEMENT_BYTES + 40 * modes)
        for_fields = modes * bores * FIELD_BYTES
        for_fit = 50 * waves**2
        return modes, SOLVER_BYTES + for_elements + for_fields + for_fit
