"""The passage of passage.py, for couplings that depend on x and y alone, and for ports of one mode.

A slice's deposit Δ then does not depend on the amplitudes, so a bunch's wake just adds to the field that it meets. If
M(t) is a mode's free motion from the first slice, and A its amplitude there, slice j meets

    a_j = M(t_j) [A + Σ_{i<j} M(t_i)⁻¹ Δ_i + ½ M(t_j)⁻¹ Δ_j]

Whoever holds the slices sweeps them twice, eight at a time. The first sweep starts from empty modes, and gives a
summary: the wake that the bunch leaves, and its work. That is all that the other ranks need, to take the modes from
bunch to bunch. The second starts from the A that they find, and gives the kicks.

Behind a generator, only the difference from its steady state s moves freely, and s turns at the generator's frequency.
If its controller acts within a bunch, the ranks join that bunch's slices, and take them one by one.
"""

from math import pi
from typing import Any

from scipy.constants import c

from sympim_mpi.kernel import recurrence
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
from sympim_mpi.kernel.layout import NONE, PASSAGE, SPLIT, StopArrays
from sympim_mpi.kernel.messages import allreduce
from sympim_mpi.kernel.modes import advance_modes, rotated
from sympim_mpi.kernel.pool import energy_per_kinetic
from sympim_mpi.kernel.records import WIDTH, numbers_in, plain_record
from sympim_mpi.kernel.recurrence import (
    ARRIVALS,
    MET,
    WAKE,
    BunchRun,
    arrivals_in,
    begin_run,
    first_event,
    met_in,
    take_mode,
    wake_in,
)
from sympim_mpi.kernel.slices import count_slices, kick_of, moments_of
from sympim_mpi.kernel.stops import Room, passage
from sympim_mpi.kernel.stops.passage import KICK, MOMENTS, ON_NOTHING, VALUES

add_moments, kick = passage.add_moments, passage.kick

# A summary has the times of the first and the last slice after the head, and then a WAKE for each mode. Once the modes
# have met the bunch, what it has MET takes the place of that.
TIMES = plain_record("first last is_met unused")
# For each mode during a sweep: the bracket above without its last term, s at the first slice, and the sums for a WAKE.
SWEEP = plain_record("p x steady_p steady_x left_p left_x work_p work_x own_work kicks_p kicks_x")
_TIMES_SIZE, _WAKE_SIZE, _SWEEP_SIZE = numbers_in(TIMES), numbers_in(WAKE), numbers_in(SWEEP)
_SUMMARIES = plain_record("start")  # of the bunches of a run; it follows the recurrence's scratch
LONGEST_DECAY = 600.0  # e-folds in a bunch, beyond which M⁻¹ would overflow; no slices resolve such a mode


def room(variant: int, modes: int) -> Room:
    summary, scratch = _TIMES_SIZE + _WAKE_SIZE * modes, max(_SWEEP_SIZE * modes, recurrence.SCRATCH + 1)
    return passage.room(variant, modes)._replace(shares_slices=False, summary=summary, scratch=scratch)


@inline
def _sweep_of(arrays: StopArrays, number: int) -> Any:
    return lanes_at(arrays.scratch + _SWEEP_SIZE * number, SWEEP)


@inline
def _of_mode(arrays: StopArrays, summary: Any, number: int, dtype: Any) -> Any:
    return record_at(arrays.moments, summary + (_TIMES_SIZE + _WAKE_SIZE * number), dtype)


@inline
def _meet(arrays: StopArrays, mode: int, sweep: Any, time: Lanes, deposit: Any, is_first: bool) -> tuple[Lanes, Lanes]:
    """The a_j of one mode, at eight slices with those times. In the first sweep, also add to the mode's summary."""
    modes = arrays.modes
    skew, stretch, damping = modes.skew[mode], modes.stretch[mode], modes.damping[mode]
    cosine, sine = cosine_and_sine(time * modes.ringing[mode])
    growth = decay = spread(1.0)
    if damping > 0.0:
        growth += exp_less_one(smaller(time * damping, LONGEST_DECAY))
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
    has_offsets = stop.variant != ON_NOTHING
    of_gains = zero = spread(0.0)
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
            g = passage.coupling_of_mode(arrays, stop, number)
            real, imaginary = spread(g.real), spread(g.imaginary)
            if has_offsets:
                real += g.real_x * x + g.real_y * y
                imaginary += g.imaginary_x * x + g.imaginary_y * y
            omega = modes.omega[mode]
            # What the slice's own length takes off its deposit.
            blurred = (0.5 * omega * omega * modes.loaded[mode]) * variance * response
            deposit = (response - blurred) * real, (blurred - response) * imaginary
            sweep = _sweep_of(arrays, number)
            met_p, met_x = _meet(arrays, mode, sweep, time - times.first, deposit, is_first)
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
        of_gains += passage.half_gain_part(sums, gain)
        if has_offsets:
            set_four(slice_kicks, "x", (x, y, by_x, by_y))
            set_four(slice_kicks, "dx", (zero, zero, dux, duy))
        set_four(slice_kicks, "time", (time, gain, chirp, curvature))
    if not is_first:
        passage.note_sliced_bunch(arrays, stop, bunch, moments, total(of_gains))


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
    times.is_met = 0.0
    times.first = _centroid_time(arrays, stop, moments, 0)
    times.last = _centroid_time(arrays, stop, moments, int(count_slices(stop, bunch.tail - bunch.head)) - 1)
    for group in range(_SWEEP_SIZE * count):
        arrays.scratch[group] = spread(0.0)
    _sweep(arrays, stop, bunch, moments, 0, True)
    for number in range(count):
        sweep, wake = _sweep_of(arrays, number), _of_mode(arrays, moments + stop.summary, number, WAKE)
        at_end = lane_at(arrays.scratch + _SWEEP_SIZE * number, WIDTH - 1, SWEEP)
        wake.left_p, wake.left_x = at_end.left_p, at_end.left_x
        wake.work_p, wake.work_x, wake.own_work = total(sweep.work_p), total(sweep.work_x), total(sweep.own_work)
        wake.kicks_p, wake.kicks_x = total(sweep.kicks_p), total(sweep.kicks_x)


@inline
def _gather_arrivals(arrays: StopArrays, stop: Any, places: Any, count: int) -> int:
    """Of those bunches, the first that wait at this stop's cavity, up to a group. Returns how many."""
    beam, legs, cavity = arrays.beam, arrays.route.legs, record_at(arrays.values, stop.values, VALUES).cavity
    taken = 0
    while taken < min(count, WIDTH):
        bunch = beam.bunches[places[taken]]
        if legs[bunch.leg].end != PASSAGE:
            break
        its_stop = arrays.stops[legs[bunch.leg].last_stop - 1]
        if its_stop.kind != stop.kind or record_at(arrays.values, its_stop.values, VALUES).cavity != cavity:
            break
        summary = bunch.place * beam.pool.moment_room + its_stop.summary
        times, arrival = record_at(arrays.moments, summary, TIMES), lane_at(arrays.scratch, taken, ARRIVALS)
        tick, arrival.first = passage.time_of(arrays, bunch, times.first)
        arrival.tick, arrival.last = tick, passage.time_of(arrays, bunch, times.last)[1]
        lane_at(arrays.scratch + recurrence.SCRATCH, taken, _SUMMARIES).start = summary
        taken += 1
    return taken


@kernel
def lead(arrays: StopArrays, stop: Any, places: Any, count: int) -> int:
    modes, scratch = arrays.modes, arrays.scratch
    cavity = modes.cavities[record_at(arrays.values, stop.values, VALUES).cavity]
    arrivals, wake, met = arrivals_in(scratch), wake_in(scratch), met_in(scratch)
    arrivals.tick, arrivals.first, arrivals.last = spread(0.0), spread(0.0), spread(0.0)
    count = _gather_arrivals(arrays, stop, places, count)
    if first_event(modes, cavity, arrivals.tick, arrivals.first, 0, 1) == 0:
        arrival = lane_at(scratch, 0, ARRIVALS)
        advance_modes(modes, cavity, int(arrival.tick), arrival.first, True)
    count = first_event(modes, cavity, arrivals.tick, arrivals.last, 0, count)
    if count == 0:
        return 0
    run = BunchRun(scratch, 0, count, False)
    begin_run(cavity, run)
    spare = float(arrays.beam.pool.places * arrays.beam.pool.moment_room)
    summaries = where(lane_numbers() < count, lanes_at(scratch + recurrence.SCRATCH, _SUMMARIES).start, spare)
    for number in range(cavity.last_mode - cavity.first_mode):
        sent = _of_mode(arrays, summaries, number, WAKE)
        left, work, kicks = (sent.left_p, sent.left_x), (sent.work_p, sent.work_x), (sent.kicks_p, sent.kicks_x)
        wake.own_work = sent.own_work
        (wake.left_p, wake.left_x), (wake.work_p, wake.work_x), (wake.kicks_p, wake.kicks_x) = left, work, kicks
        take_mode(modes, cavity.first_mode + number, run)
        set_four(
            _of_mode(arrays, summaries, number, MET), "free_p", (met.free_p, met.free_x, met.steady_p, met.steady_x)
        )
    for lane in range(count):
        record_at(
            arrays.moments, int(lane_at(scratch + recurrence.SCRATCH, lane, _SUMMARIES).start), TIMES
        ).is_met = 1.0
    return count


@kernel
def _respond_by_slices(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    mpi, sums = arrays.beam.mpi, arrays.moments + (moments + stop.totals)
    if bunch.owner != SPLIT:
        size = stop.slices - stop.totals + int(count_slices(stop, bunch.tail - bunch.head)) * stop.slice_size
        for number in range(0 if bunch.owner == mpi.rank else size):
            sums[number] = 0.0
        allreduce(mpi, sums, size, mpi.sum)
    passage.respond(arrays, stop, bunch, moments, kicks)


@kernel
def _find_kicks(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    cavity = arrays.modes.cavities[record_at(arrays.values, stop.values, VALUES).cavity]
    for number in range(cavity.last_mode - cavity.first_mode):
        sweep, met = _sweep_of(arrays, number), _of_mode(arrays, moments + stop.summary, number, MET)
        sweep.p, sweep.x = spread(met.free_p), spread(met.free_x)
        sweep.steady_p, sweep.steady_x = spread(met.steady_p), spread(met.steady_x)
    _sweep(arrays, stop, bunch, moments, kicks, False)


@inline
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    if not record_at(arrays.moments, moments + stop.summary, TIMES).is_met:
        _respond_by_slices(arrays, stop, bunch, moments, kicks)
    elif bunch.count:
        _find_kicks(arrays, stop, bunch, moments, kicks)
