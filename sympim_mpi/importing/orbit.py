"""What is asked of a program, and what it says of its orbit, in terms that all three share.

Matrices here are canonical. They act on (x, p_x c, y, p_y c, −c Δt, ΔE) in m and eV, so they stay symplectic under
acceleration, and need no reference momentum.
"""

from dataclasses import dataclass, field
from math import hypot, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.formats.lattices.pieces import Matrix


class Request(NamedTuple):
    lattice: Path
    scratch: Path  # an empty folder
    program: str | None  # a name on the PATH or a path, if not the usual one
    line: str | None
    energy: float | None  # eV, kinetic, at the start
    timeout: float  # s


class OrbitPassage(NamedTuple):
    """One passage through an element that has RF or modes."""

    hardware: object  # equal for the passes through one cavity
    frequency: float = 0.0  # Hz
    voltage: float = 0.0  # V. It and the phase serve only in a ring, whose maps are found with the RF off
    phase_deg: float = 0.0
    modes: tuple[dict[str, Any], ...] = ()  # with the keys of a deck
    offset: tuple[float, float] = (0.0, 0.0)  # m, of its axis from the orbit
    lines: tuple[tuple[str, int], ...] = ()  # its place in each line that is taken more than once
    first_half: "Step | None" = None  # the way to its centre, if the program can tell


class Step(NamedTuple):
    """The orbit's way through one element."""

    name: str
    length: float  # m
    time: float  # s
    matrix: Matrix
    momentum: float  # eV/c, at the exit
    is_marker: bool = False
    cavity: OrbitPassage | None = None


class Integrals(NamedTuple):
    """The radiation integrals of one turn."""

    i2: float
    i3: float
    i4_x: float
    i5_x: float
    i4_y: float = 0.0
    i5_y: float = 0.0


@dataclass
class Orbit:
    program: str  # with its version
    line: str
    rest_energy: float  # eV
    charge_number: float  # |q|/e
    momentum: float  # eV/c, at the start
    steps: list[Step]
    # The program's own figures for the whole line. A matrix of 4 × 4 says that its (z, δ) cannot be compared.
    whole_matrix: Matrix
    final_momentum: float
    closes: bool = False
    integrals: Integrals | None = None
    twiss: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def momentum_of(kinetic_energy: float, rest_energy: float) -> float:
    return sqrt(kinetic_energy * (kinetic_energy + 2 * rest_energy))


def kinetic_energy_of(momentum: float, rest_energy: float) -> float:
    return momentum**2 / (hypot(momentum, rest_energy) + rest_energy)


def optical_units(momentum: float, rest_energy: float) -> Matrix:
    """The matrix that takes (x, x′, y, y′, z, δ) to canonical coordinates, at that momentum."""
    beta = momentum / hypot(momentum, rest_energy)
    return np.diag([1, momentum, 1, momentum, 1 / beta, beta * momentum])


def converted(matrix: Matrix, at_entrance: Matrix, at_exit: Matrix) -> Matrix:
    """The same map in other coordinates, given the matrices that lead to those at its two ends."""
    result: Matrix = at_exit @ matrix @ np.linalg.inv(at_entrance)
    return result


def flight_time(length: float, momentum_in: float, momentum_out: float, rest_energy: float) -> float:
    """Under uniform acceleration."""
    energies = hypot(momentum_in, rest_energy) + hypot(momentum_out, rest_energy)
    return float(length * energies / (c * (momentum_in + momentum_out)))


def some(names: list[str]) -> str:
    """A few names for a note."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:3]) + (f" and {len(distinct) - 3} more" if len(distinct) > 3 else "")
