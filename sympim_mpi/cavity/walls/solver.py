"""Finds a wall's modes and their figures, after tuning the wall if that is asked for."""

from dataclasses import replace
from math import inf, pi
from typing import Any

import ngsolve
import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.progress import Counter, announce
from sympim_mpi.cavity.gradients.field import MappedField
from sympim_mpi.cavity.walls.elements import Elements
from sympim_mpi.cavity.walls.expansion import Sampling
from sympim_mpi.cavity.walls.geometry import Wall
from sympim_mpi.cavity.walls.mesh import make_mesh
from sympim_mpi.cavity.walls.problem import Problem
from sympim_mpi.cavity.walls.solved import CrossSection, SolvedMode, SolvedWall, find_fundamental

DEGREE = 5  # of the elements' polynomials, and of their curved sides
LARGEST_TUNING = 0.05  # of the frequency; a wall that is further off is another cavity
TUNED = 1e-6  # of the frequency; a new mesh alone can move it by a part of this
_MANY_SEGMENTS = 200  # from which a mesh takes long enough to speak of
# A triangle's corners, and the middles of the sides that follow them.
_DRAWN = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)]


def solve(problem: Problem) -> tuple[SolvedWall, CrossSection]:
    change, untuned = _tune(problem, problem.tune_to) if problem.tune_to else (0.0, 0.0)
    meshed = _Meshed(problem, change)
    modes: list[SolvedMode] = []
    pictures: list[Any] = []
    for m in range(problem.max_azimuthal + 1):
        found = meshed.modes(m, pictures)
        if m and not found:
            break  # from m = 1 on, the lowest frequency rises with m
        modes += found
    if not modes:
        raise InputError(
            f"the cavity has no mode under max_frequency = {problem.max_frequency:.6g} Hz; its lowest monopole is at "
            f"{meshed.lowest_frequency():.6g} Hz. Raise max_frequency, or check the wall's units."
        )
    solved = SolvedWall(meshed.wall, tuple(modes), untuned, change)
    if problem.tune_to and (index := solved.fundamental) is not None:
        # What is left is the work of a tuner, and a train of bunches needs the exact frequency.
        modes[index] = modes[index]._replace(field=replace(modes[index].field, frequency=problem.tune_to))
    z, r = ngsolve.CF((ngsolve.x, ngsolve.y))(meshed.drawn).T * meshed.unit
    points = (z + 1j * r).astype(np.complex64).reshape(-1, len(_DRAWN))
    section = CrossSection(points, np.array(pictures).reshape(len(modes), 3, *points.shape))
    return replace(solved, modes=tuple(modes)), section


class _Meshed:
    """A wall with its mesh, and the points of the mesh at which its modes are read."""

    def __init__(self, problem: Problem, radius_change: float) -> None:
        self.wall: Wall = problem.wall(radius_change)
        self.max_frequency = problem.max_frequency
        self.unit = self.wall.radius / 100  # the mesher's tolerances are absolute, and suit sizes like this
        if len(self.wall.segments) > _MANY_SEGMENTS:
            announce(f"Meshing a wall of {len(self.wall.segments):,} pieces.")
        self.mesh = make_mesh(self.wall, problem.element_size(self.wall), self.unit, DEGREE)
        self.sampling = Sampling(self.wall, problem.max_frequency)
        points = self.sampling.points.ravel() / self.unit
        located = self.mesh(points.real, points.imag)
        self.inside = (located["nr"] >= 0).reshape(self.sampling.points.shape)
        self.sampled = located[self.inside.ravel()]
        # A little inside each triangle, since E_θ = u/r cannot be read on the axis.
        inwards = [(0.001 + 0.997 * x, 0.001 + 0.997 * y) for x, y in _DRAWN]
        self.drawn = self.mesh.MapToAllElements(ngsolve.IntegrationRule(inwards, [0] * len(inwards)), ngsolve.VOL)

    def _samples(self, elements: Elements) -> Any:
        samples = np.zeros((3, *self.inside.shape))
        samples[:, self.inside] = elements.electric(self.sampled)
        return samples

    def _r_over_q(self, samples: Any, frequency: float, m: int) -> float:
        """From the innermost line alone, which is good enough to see how far it changes with the mesh."""
        k = 2 * pi * frequency / c
        z = self.sampling.z
        voltage = abs(samples[0, 0] @ np.exp(1j * k * z)) * (z[1] - z[0]) / (k * self.sampling.rho[0]) ** m
        return float(voltage**2 / (k * c))

    def modes(self, m: int, pictures: list[Any]) -> list[SolvedMode]:
        """Those of one order. Their fields at the drawn points are added to `pictures`."""
        elements = Elements(self.mesh, self.unit, m, DEGREE)
        slices = elements.slices(self.max_frequency)
        count = sum(in_slice for _, _, in_slice in slices)
        if not count:
            return []
        announce(f"Solving for {count} mode{'s' * (count > 1)} with m = {m} on {self.mesh.ne:,} elements.")
        rough = self._rough_figures(m, count)
        modes = []
        counter = Counter("Expanding mode", count)
        for frequency, (rough_frequency, rough_r_over_q) in zip(elements.modes(slices), rough, strict=True):
            counter.count()
            samples = self._samples(elements)
            surface = elements.surface()
            if self.wall.sharp_corners:
                # A monopole's H runs along the edge, and stays finite.
                surface = surface._replace(peak_electric=inf, peak_magnetic=inf if m else surface.peak_magnetic)
            errors = abs(frequency - rough_frequency), abs(self._r_over_q(samples, frequency, m) - rough_r_over_q)
            modes.append(SolvedMode(self.sampling.expand(samples, self.inside, frequency, m), *surface, *errors))
            pictures.append(elements.electric(self.drawn).astype(np.float32))
        return modes

    def _rough_figures(self, m: int, count: int) -> list[tuple[float, float]]:
        """The frequency and R/Q of the lowest modes, with elements of one degree less."""
        elements = Elements(self.mesh, self.unit, m, DEGREE - 1)
        top = self.max_frequency
        while elements.count_below(top) < count:
            top *= 1.002
        figures = [
            (frequency, self._r_over_q(self._samples(elements), frequency, m))
            for frequency in elements.modes(elements.slices(top))
        ]
        return figures[:count]

    def monopoles(self, top: float) -> list[MappedField]:
        elements = Elements(self.mesh, self.unit, 0, DEGREE)
        frequencies = elements.modes(elements.slices(top))
        return [self.sampling.expand(self._samples(elements), self.inside, frequency, 0) for frequency in frequencies]

    def lowest_frequency(self) -> float:
        elements = Elements(self.mesh, self.unit, 0, DEGREE)
        top = 0.5 * c / self.wall.radius
        while elements.count_below(top) <= 0:
            top *= 1.5
        return next(elements.modes(elements.slices(top)))


def _tune(problem: Problem, target: float) -> tuple[float, float]:
    """The change of radius that brings the fundamental to the target, and its frequency before that."""

    def frequency(change: float) -> float:
        meshed = _Meshed(problem, change)
        # The band lies under the frequency of a pillbox of half the radius, whatever the target.
        top = min((1 + 3 * LARGEST_TUNING) * target, c / meshed.wall.radius)
        fields = meshed.monopoles(top)
        index = find_fundamental(meshed.wall, fields)
        if index is None or abs(fields[index].frequency / target - 1) > LARGEST_TUNING:
            found = f"above {top:.6g}" if index is None else f"at {fields[index].frequency:.6g}"
            raise InputError(
                f"the fundamental is {found} Hz, and tuning moves it by {LARGEST_TUNING:.0%} at most, so it cannot "
                f"reach tune_to = {target:.6g} Hz. Check that and the wall's dimensions."
            )
        return fields[index].frequency

    change = 0.0
    now = frequency(0.0)
    untuned = now
    slope = -now / problem.wall().radius
    announce(f"Tuning the fundamental from {untuned / 1e6:.7g} to {target / 1e6:.7g} MHz.")
    for _ in range(10):
        if abs(now - target) < TUNED * target:
            return change, untuned
        step = (target - now) / slope
        before = now
        change += step
        now = frequency(change)
        slope = (now - before) / step
    raise InputError(
        f"tuning did not settle at tune_to = {target:.6g} Hz. Change the wall by hand, and remove that key."
    )
