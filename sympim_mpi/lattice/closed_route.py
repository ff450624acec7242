"""A route that closes: its periodic optics, its radiation, and the figures by which its beam is judged.

Matrices act on (x, x′, y, y′, z, δ) about the design particle, which is on the axis with the design energy. Vectors
of the three modes of oscillation are complex, and the motion is Re(vector × amplitude × e^{2πi tune turns}).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import cos, exp, log2, pi, sin, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel import layout
from sympim_mpi.lattice.element_maps import ElementMap, delay_map, drift_matrix, focusing_map
from sympim_mpi.lattice.elements import PathElement, RingArc
from sympim_mpi.lattice.optics import from_point, normal_modes, products
from sympim_mpi.lattice.physics import KINETIC, Physics, Point
from sympim_mpi.lattice.route import Leg
from sympim_mpi.ring.equilibrium import Equilibrium
from sympim_mpi.ring.model import Fill, Poles, StoredBeam

PLANES = ("x", "y", "z")
_RESONANT = 1e-6  # sin 2πQ, below which there is no closed orbit or no β


@dataclass(frozen=True, eq=False, kw_only=True)
class Closure(PathElement):
    """What the route's flight time lacks of the revolution time."""

    time: float  # s

    is_linear = is_empty = can_be_linearised = True

    def flight_time(self, reference: Point) -> float:
        return self.time

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        return [delay_map(self.time)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Radiation(PathElement):
    """A part of the mean loss to synchrotron radiation."""

    loss: float  # mc²

    can_be_linearised = True

    def maps(self, physics: Physics, reference: Point, first: Point) -> list[ElementMap]:
        return [ElementMap(layout.RADIATION, strength=self.loss)]


def arc_matrix(arc: RingArc, share: float, straights: tuple[float, float], circumference: float, gamma: float) -> Reals:
    """For that share of a ring, between straights of those lengths. With half of each, it has the stated figures."""
    matrix = np.eye(6)
    for row, tune, beta in zip((0, 2), arc.tunes, arc.betas, strict=True):
        angle = 2 * pi * tune * share
        matrix[row : row + 2, row : row + 2] = [[cos(angle), beta * sin(angle)], [-sin(angle) / beta, cos(angle)]]
    matrix[4, 5] = (gamma**-2 - arc.momentum_compaction) * circumference * share
    before, after = (drift_matrix(-length / 2, gamma) for length in straights)
    return after @ matrix @ before


def linear_leg(leg: Leg, design: Point) -> Leg:
    """With each run of maps as one linear map of points. That is symplectic at any amplitude, and takes no root."""
    maps: list[ElementMap] = []
    joined, unit = np.eye(7), np.eye(7)
    to_optics = from_point(design)

    def as_maps(matrix: Reals) -> list[ElementMap]:
        return [] if np.array_equal(matrix, unit) else [focusing_map(matrix[:6, :6], np.array(design), matrix[:6, 6])]

    for element_map in leg.maps:
        if element_map.is_radiation:  # it goes before the run, which makes up for that
            maps.append(element_map)
            joined[:6, 6] += element_map.strength * (joined - unit)[:6, KINETIC]
        elif (matrix := element_map.affine(design, to_optics)) is not None:
            joined = matrix @ joined
        else:
            maps += [*as_maps(joined), element_map]
            joined = np.eye(7)
    return replace(leg, maps=maps + as_maps(joined))


def transverse_tunes(matrices: Reals, stated: Reals) -> Reals:
    """With their whole parts, from the matrix of each element.

    A matrix hides whole turns of phase, so `stated` has about the advance of each, as [element, plane], in turns.
    """
    cumulative = products(np.concatenate([np.eye(4)[None], matrices[:, :4, :4]]))
    vectors = normal_modes(cumulative[-1])
    if vectors is None or np.abs(np.linalg.eigvals(cumulative[-1]).imag).min() < _RESONANT:
        traces = ", ".join(f"{np.trace(cumulative[-1][n : n + 2, n : n + 2]) / 2:.4g}" for n in (0, 2))
        raise InputError(
            f"ring: its transverse motion is unstable, or has a whole or half-whole tune. Half the trace of one turn "
            f"is {traces} in x and y, and must lie between −1 and 1. Check the magnets or the tunes."
        )
    places = (cumulative @ vectors)[:, [0, 2], [0, 1]]
    advances = np.angle(places[1:] / places[:-1]) / (2 * pi)
    tunes: Reals = (advances + np.rint(stated - advances)).sum(axis=0)
    return tunes


class Periodic(NamedTuple):
    """The optics of one turn without its RF, at the start of the route."""

    basis: Reals  # columns: Re and −Im of the two transverse vectors; then a shift in z, and the orbit of a unit δ
    ahead: Reals  # m per unit δ that a particle on that orbit has gained after each matrix


def periodic_optics(matrices: Reals) -> Periodic:
    cumulative = products(matrices)
    turn, basis = cumulative[-1], np.eye(6)
    vectors = normal_modes(turn[:4, :4])
    assert vectors is not None
    basis[:4, 0:4:2], basis[:4, 1:4:2] = vectors.real, -vectors.imag
    basis[:4, 5] = np.linalg.solve(np.eye(4) - turn[:4, :4], turn[:4, 5])
    # Where there is dispersion, a betatron oscillation also swings z.
    basis[4, :4] = turn[4, :4] @ np.linalg.solve(turn[:4, :4] - np.eye(4), basis[:4, :4])
    return Periodic(basis, cumulative[:, 4] @ basis[:, 5])


def synchrotron_motion(ahead: Reals, slopes: Reals) -> tuple[float, complex]:
    """The tune, and the δ that goes with z = 1 m; zeros if it is unstable. `slopes` has the RF's dδ/dz."""
    turn = np.eye(2)
    for slip, slope in zip(np.diff(ahead, prepend=0.0), slopes, strict=True):
        turn = np.array([[1, slip / 2], [0, 1]]) @ [[1, 0], [slope, 1]] @ [[1, slip / 2], [0, 1]] @ turn
    if not abs(np.trace(turn)) < 2 - 1e-14:
        return 0.0, 0j
    angle = np.arccos(np.trace(turn) / 2)
    return float(angle / (2 * pi)), complex((np.exp(1j * angle) - turn[0, 0]) / turn[0, 1])


def amplitude_rows(basis: Reals, energy_per_z: complex, design: Point) -> NDArray[np.complex128]:
    """[plane, row of a point]: gives the amplitudes from a point's deviations. That of z is in m, the others in √m."""
    normal = np.linalg.solve(basis, from_point(design))
    rows = np.zeros((3, 6), complex)
    rows[:2] = normal[0:4:2] + 1j * normal[1:4:2]
    if energy_per_z:
        rows[2] = normal[4] + 1j * (energy_per_z.real * normal[4] - normal[5]) / energy_per_z.imag
    return rows


def radiation_rows(basis: Reals, design: Point, decrements: Sequence[float], variances: Sequence[float]) -> Reals:
    """[D, B] of kernel/radiation.py. For each plane: the turn over the damping time, and the emittance or σ_δ².

    Each betatron mode shrinks as a whole. Of the synchrotron motion only δ does, at twice the amplitude's rate.
    """
    x, y, z = (exp(-decrement) for decrement in decrements)
    kept, spreads = np.array([x, x, y, y, 1.0, z * z]), np.sqrt(np.repeat(variances, 2))
    to_point = np.linalg.solve(from_point(design), basis)
    excitation = to_point * (spreads * np.sqrt(1 - kept**2))
    return np.hstack([(to_point * (kept - 1)) @ np.linalg.inv(to_point), np.delete(excitation, 4, axis=1)])


def chromatic_maps(basis: Reals, design: Point, chromaticities: Reals) -> list[ElementMap]:
    """They add 2π ξ δ to the phase of each betatron mode, in coordinates in which its β is 1 m."""
    to_optics = from_point(design)
    # Each mode's second coordinate in the basis is minus its momentum.
    to_normal = np.linalg.solve((basis * [1, -1, 1, -1, 1, 1]) @ to_optics, to_optics).astype(float)
    entries = [design.kinetic]
    for chromaticity in chromaticities[:2]:
        entries += [2 * pi * chromaticity * to_optics[-1, KINETIC], 0.0, 1 / design.momentum]
    there, back = (
        focusing_map(matrix, np.array(design), np.zeros(6)) for matrix in (to_normal, np.linalg.inv(to_normal))
    )
    return [there, ElementMap(layout.CHROMATIC, entries=np.array(entries)), back]


def time_window(design: Point, half_width: float) -> ElementMap:
    """It loses the particles that come more than so many seconds before or after the design particle."""
    return ElementMap(layout.TIME_WINDOW, arrival=design.time, half_width=half_width)


def samples_per_octave(bunches: int) -> int:
    """Pairs of turns that a ring records while the number of turns doubles. A growth rate needs four."""
    return 16 if bunches <= 2000 else 8 if bunches <= 5000 else 4


def recorded_turns(bunches: int, turns: int) -> float:
    """About how many of so many turns are recorded by default."""
    samples = samples_per_octave(bunches)
    return min(turns, 2 * samples * (2 + max(0.0, log2(turns / (4 * samples)))))


def quantum_noise(tune: float, decrement: float, variance: float) -> float:
    """The rms amplitude of one particle in equilibrium, as the difference of two successive turns shows it."""
    return sqrt(2 * variance * (1 + 2 * decrement / (2 * sin(pi * tune)) ** 2)) if tune else 0.0


class ProfileTable(NamedTuple):
    """Turns the arrival times of one bunch's particles into those of each distinct bunch of the fill."""

    start: float  # s, the first of evenly spaced times in that one
    step: float
    times: Reals  # [bunch, point] that go with them, from each bunch's centre


@dataclass(frozen=True)
class StorageRing:
    turns: int
    fill: Fill  # as it is injected, without its jitter
    monitors: int  # in one turn
    record_every: int  # turns between further rows of the monitors, or 0
    seed: int
    design: Point  # the design particle at the end of a turn
    rf_frequency: float  # Hz, the lowest that is set or driven; without RF, the rate of the slots
    synchronous_phase: float | None  # rad, of the RF at that frequency where it restores all losses
    momentum_compaction: float
    design_tune: float  # of the synchrotron motion without beam; 0 if there is none
    # These have an entry for each of PLANES.
    tunes: Reals  # that in z is of whole bunches under the beam's own voltage; 0 if there is no synchrotron motion
    decrements: Reals  # e-folds by which radiation damps an amplitude in a turn
    feedback_decrements: Reals  # the same for the feedback and a bunch's centre
    chromaticities: Reals  # dQ/dδ that the arcs or a lattice file state
    amplitudes: NDArray[np.complex128]  # as `amplitude_rows` gives them
    noise: Reals  # as `quantum_noise` gives it
    wakes: tuple[Poles, Poles, Poles]  # as `Oscillations` takes those in x and y, and `StoredBeam` those in z
    short_range_planes: frozenset[str]  # those of PLANES in which a bunch has a wake on itself, from a table or formula
    radiation: Reals  # as `radiation_rows` gives them
    feedback: Reals  # what the bunch-by-bunch feedback takes off a point, for each unit of its bunch's centre
    # The stored beam.
    beam: StoredBeam | None  # None if the ring has no periodic state that can be computed
    equilibrium: Equilibrium | None
    why_no_equilibrium: Exception | None
    starts_settled: bool
    volts: Reals  # that each mode of the machine has at an amplitude of 1 √J; 0 unless it is a passive monopole
    profiles: ProfileTable | None = None  # if the bunches start with different shapes
    preload: NDArray[np.complex128] | None = None  # what a new run adds to those modes' amplitudes

    @property
    def slots(self) -> int:
        """In one turn."""
        return self.fill.slots

    def is_driven(self, plane: int) -> bool:
        """Whether the beam has a wake in that one of PLANES."""
        return bool(self.fill.current and (len(self.wakes[plane].modes) or PLANES[plane] in self.short_range_planes))
