"""The end of a ring's turn: the particles' times go back by one revolution, and radiation damps and excites them.

    point += D (point − design) + B ξ

The bunch's origin moves on by as much, so the times stay as precise as they were on the first turn. The random ξ
follow from the ring's key, the slot, the turn and the particle's id, and so from nothing that the ranks decide.
"""

from math import sqrt
from typing import Any

import numpy as np

from sympim_mpi.kernel import hashing
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, as_bits, from_bits, spread
from sympim_mpi.kernel.compiler.views import record_at
from sympim_mpi.kernel.layout import StopArrays
from sympim_mpi.kernel.parcels import Parcel, ids, points, set_points, weights
from sympim_mpi.kernel.points import (
    KINETIC,
    TIME,
    Point,
    add_uncoupled,
    added,
    matrix_times,
    uncoupled_entries,
    weighted_sum,
)
from sympim_mpi.kernel.records import integer, numbers_in, real, record
from sympim_mpi.kernel.stops import Room

NO_RADIATION, UNCOUPLED, COUPLED = range(3)  # the variants
# The rows of D follow these, and then those of B, for a ξ that has no part in the row of time.
VALUES = record(
    monitors=integer("in one turn"),
    key=integer("from which the random numbers follow", dtype=np.uint64),
    turn_time=real("s", "the design particle's time at the end of a turn"),
    kinetic=real("mc²", "the design particle's γ − 1"),
)
_MATRICES = numbers_in(VALUES)

BITS = 12  # of each random number; five of them come from one hash
# Its bits make a float from 1 to 2. These are its mean, and one over its rms.
_ONE, _TOP_BITS = np.float64(1).view(np.uint64), np.uint64(2**BITS - 1 << 52 - BITS)
_MEAN, _PER_RMS = 1.5 - 2.0 ** -(BITS + 1), 2**BITS * sqrt(12 / (4**BITS - 1))
# Added to 2⁵², a whole number stands in a float's lowest bits, which is faster than a conversion.
_LARGE = np.float64(2**52)
_LARGE_BITS = _LARGE.view(np.uint64)
# Odd numbers without a pattern in their bits, so that no two pairs of a slot and a turn give neighbouring keys.
_PER_SLOT, _PER_TURN = np.uint64(0xD6E8FEB86659FD93), np.uint64(0xA0761D6478BD642F)
_PER_ID = np.uint64(hashing.GOLDEN)
_mix = inline(hashing.mix)


def room(variant: int, modes: int) -> Room:
    return Room()


@inline
def _as_words(numbers: Lanes) -> Any:
    return as_bits(numbers + _LARGE) ^ _LARGE_BITS


@inline
def _random(bits: Any, number: int) -> Lanes:
    """Uniform about 0. The many turns of a damping time add up to a Gaussian."""
    shift = 52 - BITS * (number + 1)
    field = bits << np.uint64(shift) if shift > 0 else bits >> np.uint64(-shift)
    return from_bits((field & _TOP_BITS) ^ _ONE) - _MEAN


@inline
def _noise(key: Any, particle_ids: Lanes) -> Point:
    """ξ, but for the factor _PER_RMS."""
    bits = _mix(key + _as_words(particle_ids) * _PER_ID)
    return _random(bits, 0), _random(bits, 2), spread(0.0), _random(bits, 1), _random(bits, 3), _random(bits, 4)


@kernel
def kick(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    values = record_at(arrays.values, stop.values, VALUES)
    if stop.variant == NO_RADIATION:
        for group in range(parcel.groups):
            parcel.rows[TIME * parcel.stride + group] -= values.turn_time
        return
    damping = arrays.values + (stop.values + _MATRICES)
    excitation = damping + 36
    # The bunch has just passed the turn's last monitor.
    turn = parcel.label.passes / values.monitors - 1.0
    key = values.key + _as_words(parcel.label.slot) * _PER_SLOT + _as_words(turn) * _PER_TURN
    turn_time, design, is_coupled = values.turn_time, values.kinetic, stop.variant == COUPLED
    damps, excites = uncoupled_entries(damping, 1.0), uncoupled_entries(excitation, _PER_RMS)
    radiated = spread(0.0)
    for group in range(parcel.groups):
        x, y, time, ux, uy, kinetic = points(parcel, group)
        before = x, y, time - turn_time, ux, uy, kinetic
        apart = x, y, time - turn_time, ux, uy, kinetic - design
        noise = _noise(key, ids(parcel, group))
        if is_coupled:
            after = weighted_sum(added(before, matrix_times(damping, apart)), _PER_RMS, matrix_times(excitation, noise))
        else:
            after = add_uncoupled(add_uncoupled(before, damps, apart), excites, noise)
        set_points(parcel, group, after)
        radiated += weights(parcel, group) * (kinetic - after[KINETIC])
    parcel.label.radiated += radiated
