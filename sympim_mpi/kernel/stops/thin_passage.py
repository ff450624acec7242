"""The passage of passage.py, for couplings that depend on x and y alone, and for generators whose wave is constant.

A slice's deposit Δ then does not depend on the amplitudes, so a bunch's wake just adds to the field that it meets. If
M(t) is a mode's free motion from the first slice, and A its amplitude there, slice j meets

    a_j = M(t_j) [A + Σ_{i<j} M(t_i)⁻¹ Δ_i + ½ M(t_j)⁻¹ Δ_j]

Whoever holds the slices sweeps them twice, eight at a time. The first sweep starts from empty modes, and gives a
summary: the wake that the bunch leaves, and its work. That is all that the other ranks need, to take the modes from
bunch to bunch. The second starts from the A that they find, and gives the kicks.

Behind a generator, only the difference from its steady state s moves freely, and s turns at the generator's frequency.
"""

from math import pi
from typing import Any

from scipy.constants import c

from sympim_mpi.kernel.angles import cosine_and_sine, exp_less_one
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import (
    Lanes,
    lane_numbers,
    larger,
    last_lane,
    running_total,
    smaller,
    spread,
    total,
    where,
)
from sympim_mpi.kernel.compiler.views import lane_at, lanes_at, record_at, set_four
from sympim_mpi.kernel.layout import NONE, StopArrays
from sympim_mpi.kernel.modes import advance_modes, rotated
from sympim_mpi.kernel.pool import energy_per_kinetic
from sympim_mpi.kernel.records import WIDTH, numbers_in, plain_record
from sympim_mpi.kernel.rf.ports import book_wake, steady_amplitude
from sympim_mpi.kernel.slices import count_slices, kick_of, moments_of
from sympim_mpi.kernel.stops import Room, passage
from sympim_mpi.kernel.stops.passage import COUPLING, COUPLING_SIZE, KICK, MOMENTS, ON_NOTHING, VALUES

add_moments, kick = passage.add_moments, passage.kick

# A summary has the times of the first and the last slice after the head, and then a WAKE for each mode.
TIMES = plain_record("first last")
# What the bunch leaves in an empty mode. The energy that it gives to one that holds A is A·work + own_work. Behind a
# generator it is (A − s)·work + s·kicks + own_work, where the kicks are the deposits in the generator's frame.
WAKE = plain_record("left_p left_x work_p work_x own_work kicks_p kicks_x")
# For each mode during a sweep: the bracket above without its last term, s at the first slice, and the sums for a WAKE.
SWEEP = plain_record("p x steady_p steady_x " + " ".join(WAKE.names or ()))
_TIMES_SIZE, _WAKE_SIZE, _SWEEP_SIZE = numbers_in(TIMES), numbers_in(WAKE), numbers_in(SWEEP)
LONGEST_DECAY = 600.0  # e-folds in a bunch, beyond which M⁻¹ would overflow; no slices resolve such a mode


def room(variant: int, modes: int) -> Room:
    summary = _TIMES_SIZE + _WAKE_SIZE * modes
    return passage.room(variant, modes)._replace(shares_slices=False, summary=summary, scratch=_SWEEP_SIZE * modes)


@inline
def _sweep_of(arrays: StopArrays, number: int) -> Any:
    return lanes_at(arrays.scratch + _SWEEP_SIZE * number, SWEEP)


@inline
def _wake_of(arrays: StopArrays, stop: Any, moments: int, number: int) -> Any:
    return record_at(arrays.moments, moments + stop.summary + _TIMES_SIZE + _WAKE_SIZE * number, WAKE)


@inline
def _meet(
    arrays: StopArrays, mode: int, sweep: Any, time: Lanes, duration: float, deposit: Any, is_first: bool
) -> tuple[Lanes, Lanes]:
    """The a_j of one mode, at eight slices with those times. In the first sweep, also add to the mode's summary."""
    modes = arrays.modes
    skew, stretch, damping = modes.skew[mode], modes.stretch[mode], modes.damping[mode]
    cosine, sine = cosine_and_sine(time * modes.ringing[mode])
    growth = decay = spread(1.0)
    if damping > 0.0:
        growth += exp_less_one(smaller(time * damping, LONGEST_DECAY), min(duration * damping, LONGEST_DECAY))
        decay = 1.0 / growth
    even, odd = decay * cosine, decay * sine
    p, x = sweep.p, sweep.x
    if modes.loaded[mode]:
        back_p, back_x = rotated(deposit[0], deposit[1], growth * cosine, -growth * sine, skew, stretch)
        p += running_total(back_p)
        x += running_total(back_x)
        sweep.p, sweep.x = last_lane(p), last_lane(x)
    p, x = rotated(p, x, even, odd, skew, stretch)
    if is_first:
        sweep.left_p, sweep.left_x = p, x
    if modes.loaded[mode]:
        p -= 0.5 * deposit[0]
        x -= 0.5 * deposit[1]
    if is_first:
        work_p, work_x = rotated(deposit[0], deposit[1], even, odd, skew, -stretch)  # by the transpose of M
        sweep.work_p += work_p
        sweep.work_x += work_x
        sweep.own_work += p * deposit[0] + x * deposit[1]
    if modes.port_of[mode] != NONE:
        cosine, sine = cosine_and_sine(time * (modes.rf.ports[modes.port_of[mode]].omega * (0.5 / pi)))
        if is_first:
            sweep.kicks_p += cosine * deposit[0] + sine * deposit[1]
            sweep.kicks_x += cosine * deposit[1] - sine * deposit[0]
        else:
            p += cosine * sweep.steady_p - sine * sweep.steady_x
            x += cosine * sweep.steady_x + sine * sweep.steady_p
    return p, x


@inline
def _sweep(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int, is_first: bool) -> None:
    modes, values = arrays.modes, record_at(arrays.values, stop.values, VALUES)
    cavity, times = modes.cavities[values.cavity], record_at(arrays.moments, moments + stop.summary, TIMES)
    couplings, has_offsets = passage.couplings_of(arrays, stop), stop.variant != ON_NOTHING
    offset_squared = energy_squared = zero = spread(0.0)
    for first in range(0, int(count_slices(stop, bunch.tail - bunch.head)), WIDTH):
        numbers = first + lane_numbers()
        sums = moments_of(arrays, stop, moments, numbers, MOMENTS)
        # An empty slice counts as the last one again, so the last lane always ends at the bunch's end.
        share = where(sums.weight > 0.0, 1.0 / sums.weight, 0.0)
        time = where(sums.weight > 0.0, share * sums.time, times.last)
        variance = larger(share * sums.time_squared - time * time, 0.0)
        response = -energy_per_kinetic(arrays.beam, bunch) * sums.weight
        x, y = (share * sums.x, share * sums.y) if has_offsets else (zero, zero)

        gain = chirp = curvature = by_x = by_y = dux = duy = zero
        for number in range(cavity.last_mode - cavity.first_mode):
            mode = cavity.first_mode + number
            g = lane_at(couplings + COUPLING_SIZE * (number // WIDTH), number % WIDTH, COUPLING)
            real, imaginary = spread(g.real), spread(g.imaginary)
            if has_offsets:
                real += g.real_x * x + g.real_y * y
                imaginary += g.imaginary_x * x + g.imaginary_y * y
            omega = modes.omega[mode]
            # What the slice's own length takes off its deposit.
            blurred = (0.5 * omega * omega * modes.loaded[mode]) * variance * response
            deposit = (response - blurred) * real, (blurred - response) * imaginary
            sweep = _sweep_of(arrays, number)
            met_p, met_x = _meet(arrays, mode, sweep, time - times.first, times.last - times.first, deposit, is_first)
            if is_first:
                continue
            from_mode = real * met_p - imaginary * met_x
            gain += from_mode
            chirp -= omega * (real * met_x + imaginary * met_p)
            curvature -= omega * omega * from_mode
            if has_offsets:
                by_x += g.real_x * met_p - g.imaginary_x * met_x
                by_y += g.real_y * met_p - g.imaginary_y * met_x
                met_p += 0.5 * blurred * real
                met_x -= 0.5 * blurred * imaginary
                dux -= c * modes.per_omega[mode] * (g.real_x * met_x + g.imaginary_x * met_p)
                duy -= c * modes.per_omega[mode] * (g.real_y * met_x + g.imaginary_y * met_p)
        if is_first:
            continue
        slice_kicks = kick_of(arrays, stop, kicks, numbers, KICK)
        offset_squared += sums.offset_squared
        if has_offsets:
            energy_squared += passage.energy_halfway(sums, gain)
            set_four(slice_kicks, "x", (x, y, by_x, by_y))
            set_four(slice_kicks, "dx", (zero, zero, dux, duy))
        set_four(slice_kicks, "time", (time, gain, chirp, curvature))
    if not is_first:
        passage.note_range(stop, values, cavity, bunch, total(offset_squared), total(energy_squared))


@inline
def _centroid_time(arrays: StopArrays, stop: Any, moments: int, number: int) -> float:
    sums = moments_of(arrays, stop, moments, number, MOMENTS)
    time: float = sums.time * (1.0 / sums.weight)
    return time


@kernel
def condense(arrays: StopArrays, stop: Any, bunch: Any, moments: int) -> None:
    cavity = arrays.modes.cavities[record_at(arrays.values, stop.values, VALUES).cavity]
    count = cavity.last_mode - cavity.first_mode
    # The first slice holds the head, and the last one the tail.
    times = record_at(arrays.moments, moments + stop.summary, TIMES)
    times.first = _centroid_time(arrays, stop, moments, 0)
    times.last = _centroid_time(arrays, stop, moments, int(count_slices(stop, bunch.tail - bunch.head)) - 1)
    for group in range(_SWEEP_SIZE * count):
        arrays.scratch[group] = spread(0.0)
    _sweep(arrays, stop, bunch, moments, 0, True)
    for number in range(count):
        sweep, wake = _sweep_of(arrays, number), _wake_of(arrays, stop, moments, number)
        at_end = lane_at(arrays.scratch + _SWEEP_SIZE * number, WIDTH - 1, SWEEP)
        wake.left_p, wake.left_x = at_end.left_p, at_end.left_x
        wake.work_p, wake.work_x, wake.own_work = total(sweep.work_p), total(sweep.work_x), total(sweep.own_work)
        wake.kicks_p, wake.kicks_x = total(sweep.kicks_p), total(sweep.kicks_x)


@inline
def _dot(amplitude: complex, p: float, x: float) -> float:
    return amplitude.real * p + amplitude.imag * x


@kernel
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    modes = arrays.modes
    cavity = modes.cavities[record_at(arrays.values, stop.values, VALUES).cavity]
    count = cavity.last_mode - cavity.first_mode
    times = record_at(arrays.moments, moments + stop.summary, TIMES)
    tick, offset = passage.time_of(arrays, bunch, times.first)
    advance_modes(modes, cavity, tick, offset, True)

    # The summary is of no more use once the work is known, so it keeps that, and the kicks as changes of b.
    for number in range(count):
        mode, wake = cavity.first_mode + number, _wake_of(arrays, stop, moments, number)
        port = modes.port_of[mode]
        steady = 0j if port == NONE else steady_amplitude(modes.rf, port)
        free = complex(modes.p[mode], modes.x[mode]) - steady
        wake.own_work += _dot(free, wake.work_p, wake.work_x) + _dot(steady, wake.kicks_p, wake.kicks_x)
        if port != NONE:
            in_frame = complex(wake.kicks_p, wake.kicks_x) * modes.rf.motions[port].frame.conjugate()
            wake.kicks_p, wake.kicks_x = in_frame.real, in_frame.imag
        if bunch.count:
            sweep = _sweep_of(arrays, number)
            sweep.p, sweep.x = spread(free.real), spread(free.imag)
            sweep.steady_p, sweep.steady_x = spread(steady.real), spread(steady.imag)

    # The modes go on as if the bunch were not there, and then get its wake and their corrections in the ledger.
    tick, offset = passage.time_of(arrays, bunch, times.last)
    advance_modes(modes, cavity, tick, offset, True)
    for number in range(count):
        mode, wake = cavity.first_mode + number, _wake_of(arrays, stop, moments, number)
        if not modes.loaded[mode]:
            modes.supplied[mode] -= wake.own_work
            continue
        left = complex(wake.left_p, wake.left_x)
        shortfall = wake.own_work - _dot(complex(modes.p[mode], modes.x[mode]) + 0.5 * left, left.real, left.imag)
        modes.p[mode] += left.real
        modes.x[mode] += left.imag
        port = modes.port_of[mode]
        if port != NONE:
            in_frame = left * modes.rf.motions[port].frame.conjugate()
            lost, supplied = book_wake(modes.rf, port, in_frame, complex(wake.kicks_p, wake.kicks_x), shortfall)
            modes.dissipated[mode] += lost
            modes.supplied[mode] += supplied
        elif modes.damping[mode] > 0.0:
            modes.dissipated[mode] += shortfall
    if bunch.count:
        _sweep(arrays, stop, bunch, moments, kicks, False)
