"""The forms of a bunch. Each fills x, y, z and the momenta of particles whose ids are already in the table."""

from math import gcd, sqrt

import numpy as np

from sympim_mpi.base.errors import InputError
from sympim_mpi.beam.particles import ID, UX, UY, UZ, Table, X, Y, Z
from sympim_mpi.beam.random import normal, uniform

# Steps that spread points evenly round a circle, from the golden ratio and from the plastic number.
_AREA_STEP = 0.3819660112501051
_TURN_STEP = 0.7548776662466927


def momentum_of(kinetic: float) -> float:
    """βγ from γ − 1."""
    return sqrt(kinetic * (kinetic + 2))


def aim(table: Table, momentum: np.ndarray | float, slope_x: np.ndarray | float, slope_y: np.ndarray | float) -> None:
    """Set momenta from their magnitude, dx/dz and dy/dz."""
    table[UZ] = momentum / np.sqrt(1 + slope_x**2 + slope_y**2)
    table[UX], table[UY] = slope_x * table[UZ], slope_y * table[UZ]


def gaussian(
    table: Table,
    seed: int,
    kinetic: float,
    planes: list[tuple[float, float, float]],
    sigma_z: float,
    spread: float,
    chirp: float,
) -> None:
    """`planes` has σ, the geometric emittance and α for x and y. Spread and chirp are relative to `kinetic`."""
    slopes = []
    for row, (sigma, emittance, alpha) in zip((X, Y), planes, strict=True):
        first = normal(seed, row, table[ID])
        table[row] = sigma * first
        slopes.append(emittance / sigma * (normal(seed, UX + row, table[ID]) - alpha * first) if emittance else 0.0)
    table[Z] = sigma_z * normal(seed, Z, table[ID])
    energies = kinetic * (1 + chirp * table[Z] + (spread * normal(seed, UZ, table[ID]) if spread else 0.0))
    if (energies <= 0).any():
        raise InputError(
            "beam.energy_spread: with beam.chirp, it leaves some particles with no kinetic energy. "
            'Both are relative to the kinetic energy, like "0.1 %"; make them smaller.'
        )
    aim(table, np.sqrt(energies * (energies + 2)), *slopes)


def stream(table: Table, seed: int, total: int, radius: float, length: float) -> None:
    """Positions in one period of a continuous beam, whose head is at z = 0.

    Noise repeats in every period, so a radius that varied with the RF phase would act as a drive.
    Radii therefore lie on a lattice that closes after one period, folded so that it has no jump.
    """
    near = round(_AREA_STEP * total)
    strides = [stride for stride in range(max(near - 6, 1), near + 7) if gcd(stride, total) == 1]
    # The pattern's harmonic that falls on the beam's frequency is the stride's inverse; a high one is weak.
    stride = max(strides, key=lambda candidate: min(pow(candidate, -1, total), pow(-candidate, -1, total)))
    area = np.abs(2 * ((uniform(seed, 0, [0]) + table[ID] * (stride / total)) % 1) - 1)
    turn = (uniform(seed, 1, [0]) + table[ID] * _TURN_STEP) % 1
    table[X] = radius * np.sqrt(area) * np.cos(2 * np.pi * turn)
    table[Y] = radius * np.sqrt(area) * np.sin(2 * np.pi * turn)
    table[Z] = -length * (table[ID] + 0.5) / total
