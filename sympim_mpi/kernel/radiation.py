"""Synchrotron radiation in a ring: the mean loss, and once a turn the damping and the quantum excitation.

Every function serves one particle or a group.
"""

from math import sqrt
from typing import Any

import numpy as np

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import as_bits, from_bits, total
from sympim_mpi.kernel.layout import RADIATED, Arrays
from sympim_mpi.kernel.points import Point

BITS = 12  # of each random number; five of them come from one hash
_MEAN, _PER_RMS = (2**BITS - 1) / 2, sqrt(12 / (4**BITS - 1))
# Added to 2⁵², a whole number stands in a float's lowest bits, which is faster than a conversion.
_LARGE = np.float64(2**52)
_LARGE_BITS = _LARGE.view(np.uint64)


@inline
def radiate(m: Arrays, element: Any, point: Point, weight: Any) -> Point:
    """The mean loss. It leaves the transverse momenta alone, so that all damping is the stated one."""
    x, y, time, ux, uy, kinetic = point
    m.sums[RADIATED] += element.strength * total(weight)
    return x, y, time, ux, uy, kinetic - element.strength


@inline
def _hash(key: Any, ids: Any) -> Any:
    """That of beam/random.py, for whole numbers below 2⁵²."""
    bits = key + (as_bits(ids + _LARGE) ^ _LARGE_BITS) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _random(bits: Any, number: int) -> Any:
    """Uniform, with mean 0 and variance 1. The many turns of a damping time add up to a Gaussian."""
    own = (bits >> np.uint64(BITS * number)) & np.uint64(2**BITS - 1)
    return (from_bits(own ^ _LARGE_BITS) - _LARGE - _MEAN) * _PER_RMS


@inline
def _change(row: Any, apart: Point, noise: Any) -> Any:
    damping = (row[0] * apart[0] + row[1] * apart[1]) + (row[2] * apart[2] + row[3] * apart[3])
    damping += row[4] * apart[4] + row[5] * apart[5]
    excitation = (row[6] * noise[0] + row[7] * noise[1]) + (row[8] * noise[2] + row[9] * noise[3])
    return damping + (excitation + row[10] * noise[4])


@inline
def damp_and_excite(m: Arrays, point: Point, key: Any, ids: Any) -> Point:
    """point += D (point − design) + B ξ, for a time that counts from the design's. Each row holds D's, then B's."""
    x, y, time, ux, uy, kinetic = point
    rows, apart = m.radiation, (x, y, time, ux, uy, kinetic - m.ring.kinetic)
    bits = _hash(key, ids)
    noise = _random(bits, 0), _random(bits, 1), _random(bits, 2), _random(bits, 3), _random(bits, 4)
    return (
        x + _change(rows, apart, noise),
        y + _change(rows + 11, apart, noise),
        time + _change(rows + 22, apart, noise),
        ux + _change(rows + 33, apart, noise),
        uy + _change(rows + 44, apart, noise),
        kinetic + _change(rows + 55, apart, noise),
    )
