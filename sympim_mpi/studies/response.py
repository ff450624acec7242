"""What one passage through a cavity does to small deviations, found by tracking about the unloaded orbit.

A cavity with n moving modes has 2n *lines*: the amplitudes a = P + iωQ, and then their conjugates. Both are
needed, because a beam that comes in bunches cannot tell a frequency from its alias. An amplitude is that
which the free mode has at the passage's middle.
"""

import warnings
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.beam.particles import UX, UZ
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.linac.excitation import Amplitudes
from sympim_mpi.linac.passage import Passage
from sympim_mpi.linac.reference import Orbit
from sympim_mpi.linac.source import speed_of
from sympim_mpi.linac.stations import Station
from sympim_mpi.studies.journal import Journal
from sympim_mpi.studies.optics import TIME, Point, onward

NUDGE = 1e-3  # relative, in a short cavity; central differences err by about its square
_COLUMNS_PER_TASK = 64
_PATIENCE = 20  # transit times, after which a particle counts as trapped
_LEAST_R_OVER_Q = 100.0  # Ω; sizes the nudge of a mode with little or no field on the axis


@dataclass
class Response:
    """Derivatives for each particle of the sample. The point that comes out is at the next entrance."""

    carry: Reals  # [particle, 6, 6]
    kick: Amplitudes  # [particle, 6, line]
    wake: Amplitudes  # [particle, line, 6], per coulomb
    loading: Amplitudes  # [particle, line, line], per coulomb
    deposit: Amplitudes  # [particle, mode]: what the undisturbed particle leaves, per coulomb


class _Task(NamedTuple):
    cavity: int
    lap: int
    particle: int
    columns: range  # 6 coordinates, the modes' P, their ωQ, and last the undisturbed passage


def exponents(station: Station) -> Amplitudes:
    """λ = iω − 1/τ of every mode."""
    return 2j * np.pi * station.frequencies - station.rates


def moving_modes(station: Station) -> NDArray[np.int_]:
    """The modes that take part. The others are curl-free, or are set and undamped and so held."""
    return np.flatnonzero(station.rates > 0)


def middles(orbit: Orbit) -> Reals:
    """[pass, cavity]: when the reference particle is halfway through."""
    return np.mean([[[at.time for at in lap] for lap in ends] for ends in (orbit.entries, orbit.exits)], axis=0)


def measure(
    orbit: Orbit, points: Reals, journal: Journal, *, nudge: float = NUDGE, charge: float = 0.0
) -> list[list[Response]]:
    """Collective. The responses by pass and cavity, for particles that start from those points at z = 0.

    With a `charge`, which has its sign, each feels its own wake while it is in a cavity.
    """
    meter = _Meter(orbit, points, nudge, charge)
    laps, cavities = meter.middles.shape
    counts = [len(moving_modes(element.station)) for element in orbit.line.elements]
    tasks = [
        _Task(cavity, lap, particle, range(7 + 2 * counts[cavity])[first : first + _COLUMNS_PER_TASK])
        for cavity, lap, particle in product(range(cavities), range(laps), range(len(points)))
        for first in range(0, 7 + 2 * counts[cavity], _COLUMNS_PER_TASK)
    ]
    parts: dict[tuple[int, int], list[Reals]] = {}
    for task, result in zip(tasks, journal.share(meter.differentiate, tasks), strict=True):
        parts.setdefault((task.lap, task.cavity), []).append(result)
    return [
        [_as_lines(np.concatenate(parts[lap, cavity]), n) for cavity, n in enumerate(counts)] for lap in range(laps)
    ]


def _as_lines(values: Reals, n: int) -> Response:
    table = values.reshape(-1, 7 + 2 * n, 6 + 2 * n).transpose(0, 2, 1)
    left = table[:, 6 : 6 + n] + 1j * table[:, 6 + n :]
    rows = np.concatenate([table[:, :6], left, left.conj()], axis=1)
    by_p, by_x = rows[..., 6 : 6 + n], rows[..., 6 + n : -1]
    by_line = np.concatenate([by_p - 1j * by_x, by_p + 1j * by_x], axis=2) / 2
    return Response(table[:, :6, :6].copy(), by_line[:, :6], rows[:, 6:, :6].copy(), by_line[:, 6:], left[..., -1])


class _Meter:
    """Follows each particle through the unloaded line, and differentiates its passages."""

    def __init__(self, orbit: Orbit, points: Reals, nudge: float, charge: float) -> None:
        self.orbit, self.line, self.middles = orbit, orbit.line, middles(orbit)
        self.nudge, self.charge = nudge, charge
        # Tasks come cavity by cavity, so one is kept at a time.
        self._passage = lru_cache(1)(lambda cavity: Passage(self.line, self.line.elements[cavity]))
        self._unloaded = lru_cache(1)(lambda cavity: cache(partial(orbit.amplitudes_at, cavity)))
        self.entries: dict[tuple[int, int, int], tuple[Point, Point]] = {}
        alive = dict(enumerate(points))
        for lap, cavity in np.ndindex(self.middles.shape):
            for particle, point in list(alive.items()):
                if passed := self._track(lap, cavity, point, 0.0, 0.0):
                    self.entries[lap, cavity, particle] = point, passed[0]
                    alive[particle] = passed[0]
                elif particle:
                    del alive[particle]
                    message = f"{self._where(lap, cavity)} loses a part of the bunch, which counts up to there."
                    warnings.warn(message, ModelWarning, stacklevel=2)
                else:
                    raise self._lost(lap, cavity)

    def _where(self, lap: int, cavity: int) -> str:
        return f"{self.line.elements[cavity].station.key}: pass {lap + 1}"

    def _lost(self, lap: int, cavity: int) -> InputError:
        return InputError(
            f"{self._where(lap, cavity)} loses the bunch's centre, or all but, even with no current. "
            "Check the phases, the arcs' times, the offsets and the apertures."
        )

    def _track(
        self, lap: int, cavity: int, point: Point, extra: Amplitudes | float, charge: float
    ) -> tuple[Point, Amplitudes] | None:
        """The point at the next entrance, and the amplitudes beyond the unloaded ones; None if it is lost."""
        element, step, unloaded = self.line.elements[cavity], self.line.clock.step, self._unloaded(cavity)
        free, middle = exponents(element.station), self.middles[lap, cavity]
        phase = point.copy()
        phase[TIME] = 0.0
        if not phase[UZ] > 0:
            return None
        transit = (element.cavity.length + sum(element.widths)) / (speed_of(phase) * step)
        end = self._passage(cavity).track(
            phase,
            point[TIME],
            lambda start: unloaded(start) + extra * np.exp(free * (start * step - middle)),
            charge,
            int(_PATIENCE * (transit + 5)),
        )
        if end is None:
            return None
        end.phase[TIME] = end.time
        beyond = (end.amplitudes - unloaded(end.step)) * np.exp(free * (middle - end.step * step))
        return onward(self.orbit, lap, cavity, end.phase), beyond

    def _steps(self, task: _Task) -> tuple[Reals, float]:
        """A nudge for each column, and a charge, that all disturb the particle about equally."""
        station = self.line.elements[task.cavity].station
        entry, leaving = self.entries[task.lap, task.cavity, task.particle]
        momentum = min(entry[UZ], leaving[UZ])
        gamma, omegas = np.hypot(1, momentum), 2 * np.pi * station.frequencies
        speed, length = c * momentum / gamma, station.cavity.length
        omega = omegas.max() or speed / length
        nudge = self.nudge / (1 + omega * length / speed)
        energy = nudge * self.line.species.rest_voltage * momentum**2 / (1 + gamma)
        # A bound on the voltage for an amplitude of 1 √J.
        voltages = np.maximum(station.cavity.peak_fields() * length, np.sqrt(omegas * _LEAST_R_OVER_Q / 2))
        amplitudes = energy / voltages[moving_modes(station)]
        point = nudge * np.array([speed / omega, speed / omega, 1 / omega, *[momentum] * (6 - UX)])
        return np.concatenate([point, amplitudes, amplitudes, [0.0]]), energy / (voltages @ voltages or 1.0)

    def differentiate(self, task: _Task) -> Reals:
        """[column, row]: the next point, and per coulomb the modes' P and ωQ."""
        cavity, lap, particle, columns = task
        station = self.line.elements[cavity].station
        moving = moving_modes(station)
        result = np.zeros((len(columns), 6 + 2 * len(moving)))
        if (lap, cavity, particle) not in self.entries:
            return result
        entry, (steps, probe) = self.entries[lap, cavity, particle][0], self._steps(task)
        # Of two charges, the shares in the point. With opposite ones, the particle's own field drops out.
        shares = {self.charge: 1.0, 0.0: 0.0} if abs(self.charge) > probe else {probe: 0.5, -probe: 0.5}
        for row, column in zip(result, columns, strict=True):
            change = np.where(np.arange(len(steps)) == column, steps, 0.0)
            extra = np.zeros(len(station.frequencies), complex)
            extra[moving] = [1, 1j] @ change[6:-1].reshape(2, -1)
            for side, (charge, other) in product((1, -1) if steps[column] else (1,), permutations(shares)):
                passed = self._track(lap, cavity, entry + side * change[:6], side * extra, charge)
                if passed is None and not (particle or self.charge):
                    raise self._lost(lap, cavity)
                if passed is None:
                    return 0 * result  # it grazes a wall, or its own wake stops it
                left = passed[1][moving] / (charge - other)
                row += side * np.concatenate([shares[charge] * passed[0], left.real, left.imag])
            row /= 2 * steps[column] or 1
        return result
