"""The passage of passage.py, for couplings that depend on x and y alone, and for ports of one mode.

A slice's deposit Δ then does not depend on the amplitudes, so a bunch's wake just adds to the field that it meets. If
M(t) is a mode's free motion from the first slice, and A its amplitude there, slice j meets

    a_j = M(t_j) [A + Σ_{i<j} M(t_i)⁻¹ Δ_i + ½ M(t_j)⁻¹ Δ_j]

Whoever holds the slices sweeps them twice. The first sweep starts from empty modes, and gives a
summary: the wake that the bunch leaves, and its work. That is all that the other ranks need, to take the modes from
bunch to bunch. The second starts from the A that they find, and gives the kicks.

Behind a generator, only the difference from its steady state s moves freely, and s turns at the generator's frequency.
If its controller acts within a bunch, the ranks join that bunch's slices, and take them one by one.
"""

from math import pi
from typing import Any, NamedTuple

from scipy.constants import c

from sympim_mpi.kernel import recurrence
from sympim_mpi.kernel.angles import growth_and_decay, rotation
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import (
    Lanes,
    lane_numbers,
    lane_of,
    larger,
    running_total,
    shifted,
    smaller,
    spread,
    total,
    where,
)
from sympim_mpi.kernel.compiler.views import lane_at, lanes_at, record_at, set_four
from sympim_mpi.kernel.layout import MOST_SLICES, NONE, PASSAGE, SPLIT, StopArrays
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
from sympim_mpi.kernel.rf.coupled import vector
from sympim_mpi.kernel.rf.layout import DETUNINGS
from sympim_mpi.kernel.slices import count_slices, kick_of, moments_of
from sympim_mpi.kernel.stops import Room, passage
from sympim_mpi.kernel.stops.passage import KICK, MOMENTS, ON_NOTHING, VALUES

add_moments, kick = passage.add_moments, passage.kick

# A summary has the times of the first and the last slice after the head, and then a WAKE for each mode. Once the modes
# have met the bunch, what it has MET takes the place of that.
TIMES = plain_record("first last is_met unused")
# In a sweep each lane takes an eighth of the slices in turn, so that sums along the bunch stay in the lane.
# This is kept of each: what its deposits are made of, one mode's motion and bracket, and the sums for its kick.
SWEPT = plain_record(
    "time weight energy response blur x y  cosine sine decay deposit_p deposit_x sum_p sum_x "
    "gain chirp curvature by_x by_y dux duy"
)
_TIMES_SIZE, _WAKE_SIZE, _SWEPT_SIZE = numbers_in(TIMES), numbers_in(WAKE), numbers_in(SWEPT)
_SUMMARIES = plain_record("start")  # of the bunches of a run; it follows the recurrence's scratch
LONGEST_DECAY = 600.0  # e-folds in a bunch, beyond which M⁻¹ would overflow; no slices resolve such a mode


def room(variant: int, modes: int) -> Room:
    summary, scratch = _TIMES_SIZE + _WAKE_SIZE * modes, _SWEPT_SIZE * MOST_SLICES // WIDTH
    return passage.room(variant, modes)._replace(shares_slices=False, summary=summary, scratch=scratch)


@inline
def _swept(scratch: Any, row: int) -> Any:
    return lanes_at(scratch + _SWEPT_SIZE * row, SWEPT)


@inline
def _of_mode(arrays: StopArrays, summary: Any, number: int, dtype: Any) -> Any:
    return record_at(arrays.moments, summary + (_TIMES_SIZE + _WAKE_SIZE * number), dtype)


@kernel
def _load_slices(arrays: StopArrays, stop: Any, bunch: Any, moments: int) -> int:
    """Into the scratch, with times that count from the first. Returns how many rows they take."""
    times, scratch = record_at(arrays.moments, moments + stop.summary, TIMES), arrays.scratch
    first, last, per_weight = times.first, times.last, -energy_per_kinetic(arrays.beam, bunch)
    rows, has_offsets = (
        (int(count_slices(stop, bunch.tail - bunch.head)) + WIDTH - 1) // WIDTH,
        stop.variant != ON_NOTHING,
    )
    for row in range(rows):
        sums, swept = moments_of(arrays, stop, moments, rows * lane_numbers() + row, MOMENTS), _swept(scratch, row)
        weight, time, time_squared = sums.weight, sums.time, sums.time_squared
        # An empty slice counts as the last one again, so the last lane always ends at the bunch's end.
        share = where(weight > 0.0, 1.0 / weight, 0.0)
        time = where(weight > 0.0, share * time, last)
        swept.energy, swept.weight = sums.energy, weight
        swept.time = time - first
        swept.response = per_weight * weight  # −N mc²
        swept.blur = 0.5 * per_weight * weight * larger(share * time_squared - time * time, 0.0)
        if has_offsets:
            swept.x, swept.y = share * sums.x, share * sums.y
    return rows


class _Mode(NamedTuple):
    """What a sweep needs of one."""

    coupling: tuple[float, float]  # g₀
    by_x: tuple[float, float]
    by_y: tuple[float, float]
    has_offsets: bool
    omega: float
    loaded: float
    ringing: float  # rad/s
    damping: float
    skew: float
    stretch: float
    is_driven: bool
    slip: float  # rad/s, by which its generator is faster
    duration: float  # s, from the bunch's first slice to its last


@inline
def _mode_of(arrays: StopArrays, stop: Any, times: Any, mode: int, number: int) -> _Mode:
    modes, g = arrays.modes, passage.coupling_of_mode(arrays, stop, number)
    ringing, port = 2.0 * pi * modes.ringing[mode], modes.port_of[mode]
    slip = 0.0 if port == NONE else -vector(modes.rf, modes.rf.ports[port], DETUNINGS)[0]
    return _Mode(
        (g.real, g.imaginary), (g.real_x, g.imaginary_x), (g.real_y, g.imaginary_y), stop.variant != ON_NOTHING,
        modes.omega[mode], modes.loaded[mode], ringing, modes.damping[mode], modes.skew[mode], modes.stretch[mode],
        port != NONE, slip, times.last - times.first,
    )  # fmt: skip


@inline
def _coupling(mode: _Mode, swept: Any) -> tuple[Lanes, Lanes]:
    real, imaginary = spread(mode.coupling[0]), spread(mode.coupling[1])
    if mode.has_offsets:
        real += mode.by_x[0] * swept.x + mode.by_y[0] * swept.y
        imaginary += mode.by_x[1] * swept.x + mode.by_y[1] * swept.y
    return real, imaginary


@kernel
def _add_deposits(scratch: Any, rows: int, mode: _Mode) -> tuple[Lanes, Lanes]:
    """Note each slice's M and Δ, and Σ M⁻¹Δ over its lane up to it. Returns that sum over the lanes before each."""
    for row in range(rows):
        swept = _swept(scratch, row)
        swept.cosine, swept.sine = rotation(swept.time * mode.ringing, mode.duration * mode.ringing)
    sum_p = sum_x = spread(0.0)
    largest = min(mode.duration * mode.damping, LONGEST_DECAY)
    blurring = mode.loaded * mode.omega * mode.omega  # a slice's own length weakens its deposit
    for row in range(rows):
        swept = _swept(scratch, row)
        growth, decay = growth_and_decay(smaller(swept.time * mode.damping, largest), largest)
        real, imaginary = _coupling(mode, swept)
        strength = swept.response - blurring * swept.blur
        deposit_p, deposit_x = strength * real, -strength * imaginary
        back_p, back_x = rotated(deposit_p, deposit_x, swept.cosine, -swept.sine, mode.skew, mode.stretch)
        sum_p += mode.loaded * growth * back_p
        sum_x += mode.loaded * growth * back_x
        swept.decay = decay
        swept.deposit_p, swept.deposit_x = deposit_p, deposit_x
        swept.sum_p, swept.sum_x = sum_p, sum_x
    return shifted(running_total(sum_p), 0.0), shifted(running_total(sum_x), 0.0)


@inline
def _amplitudes(mode: _Mode, swept: Any, start_p: Lanes, start_x: Lanes) -> tuple[Lanes, Lanes]:
    """Just after the slices of a row, given the bracket at the start of each lane."""
    p, x = rotated(start_p + swept.sum_p, start_x + swept.sum_x, swept.cosine, swept.sine, mode.skew, mode.stretch)
    return swept.decay * p, swept.decay * x


@inline
def _generator(mode: _Mode, swept: Any) -> tuple[Lanes, Lanes]:
    """The cosine and the sine of its phase since the first slice."""
    cosine, sine = rotation(swept.time * mode.slip, abs(mode.duration * mode.slip))
    return cosine * swept.cosine - sine * swept.sine, cosine * swept.sine + sine * swept.cosine


@inline
def _centroid_time(arrays: StopArrays, stop: Any, moments: int, number: int) -> float:
    sums = moments_of(arrays, stop, moments, number, MOMENTS)
    time: float = sums.time * (1.0 / sums.weight)
    return time


@kernel
def condense(arrays: StopArrays, stop: Any, bunch: Any, moments: int) -> None:
    """The first sweep."""
    cavity, scratch = arrays.modes.cavities[record_at(arrays.values, stop.values, VALUES).cavity], arrays.scratch
    # The first slice holds the head, and the last one the tail.
    times = record_at(arrays.moments, moments + stop.summary, TIMES)
    times.is_met = 0.0
    times.first = _centroid_time(arrays, stop, moments, 0)
    times.last = _centroid_time(arrays, stop, moments, int(count_slices(stop, bunch.tail - bunch.head)) - 1)
    rows = _load_slices(arrays, stop, bunch, moments)
    for number in range(cavity.last_mode - cavity.first_mode):
        mode = _mode_of(arrays, stop, times, cavity.first_mode + number, number)
        start_p, start_x = _add_deposits(scratch, rows, mode)
        p = x = work_p = work_x = own_work = kicks_p = kicks_x = spread(0.0)
        for row in range(rows):
            swept = _swept(scratch, row)
            deposit_p, deposit_x = swept.deposit_p, swept.deposit_x
            p, x = _amplitudes(mode, swept, start_p, start_x)
            own_work += (p - 0.5 * deposit_p) * deposit_p + (x - 0.5 * deposit_x) * deposit_x
            by_transpose = rotated(deposit_p, deposit_x, swept.cosine, swept.sine, mode.skew, -mode.stretch)
            work_p += swept.decay * by_transpose[0]
            work_x += swept.decay * by_transpose[1]
            if mode.is_driven:
                cosine, sine = _generator(mode, swept)
                kicks_p += cosine * deposit_p + sine * deposit_x
                kicks_x += cosine * deposit_x - sine * deposit_p
        wake = _of_mode(arrays, moments + stop.summary, number, WAKE)
        wake.left_p, wake.left_x = lane_of(p, WIDTH - 1), lane_of(x, WIDTH - 1)
        wake.work_p, wake.work_x, wake.own_work = total(work_p), total(work_x), total(own_work)
        wake.kicks_p, wake.kicks_x = total(kicks_p), total(kicks_x)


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
def meet_several(arrays: StopArrays, stop: Any, places: Any, count: int) -> int:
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
        if bunch.owner != mpi.rank:
            for number in range(size):
                sums[number] = 0.0
        allreduce(mpi, sums, size, mpi.sum)
    passage.respond(arrays, stop, bunch, moments, kicks)


@inline
def _add_kicks(scratch: Any, rows: int, mode: _Mode, met: Any) -> None:
    """Of one mode, which the bunch has MET so."""
    start_p, start_x = _add_deposits(scratch, rows, mode)
    start_p, start_x = start_p + met.free_p, start_x + met.free_x
    steady_p, steady_x, half, omega = met.steady_p, met.steady_x, 0.5 * mode.loaded, mode.omega
    for row in range(rows):
        swept = _swept(scratch, row)
        p, x = _amplitudes(mode, swept, start_p, start_x)
        p, x = p - half * swept.deposit_p, x - half * swept.deposit_x
        if mode.is_driven:
            cosine, sine = _generator(mode, swept)
            p += cosine * steady_p - sine * steady_x
            x += cosine * steady_x + sine * steady_p
        real, imaginary = _coupling(mode, swept)
        gain = real * p - imaginary * x
        swept.gain += gain
        swept.chirp -= omega * (real * x + imaginary * p)
        swept.curvature -= omega * omega * gain
        if mode.has_offsets:
            swept.by_x += mode.by_x[0] * p - mode.by_x[1] * x
            swept.by_y += mode.by_y[0] * p - mode.by_y[1] * x
            # The deflection feels half of the deposit that a slice of no length would leave.
            unblurred = half * omega * omega * swept.blur
            p, x = p + unblurred * real, x - unblurred * imaginary
            swept.dux -= c / omega * (mode.by_x[0] * x + mode.by_x[1] * p)
            swept.duy -= c / omega * (mode.by_y[0] * x + mode.by_y[1] * p)


@kernel
def _find_kicks(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    """The second sweep."""
    cavity, scratch = arrays.modes.cavities[record_at(arrays.values, stop.values, VALUES).cavity], arrays.scratch
    times, has_offsets = record_at(arrays.moments, moments + stop.summary, TIMES), stop.variant != ON_NOTHING
    rows = _load_slices(arrays, stop, bunch, moments)
    of_gains = zero = spread(0.0)
    for row in range(rows):
        swept = _swept(scratch, row)
        swept.gain = swept.chirp = swept.curvature = zero
        if has_offsets:
            swept.by_x = swept.by_y = swept.dux = swept.duy = zero
    for number in range(cavity.last_mode - cavity.first_mode):
        mode = _mode_of(arrays, stop, times, cavity.first_mode + number, number)
        _add_kicks(scratch, rows, mode, _of_mode(arrays, moments + stop.summary, number, MET))
    for row in range(rows):
        swept, numbers = _swept(scratch, row), rows * lane_numbers() + row
        of_gains += passage.half_gain_part(swept, swept.gain)
        kick = kick_of(arrays, stop, kicks, numbers, KICK)
        set_four(kick, "time", (swept.time + times.first, swept.gain, swept.chirp, swept.curvature))
        if has_offsets:
            set_four(kick, "x", (swept.x, swept.y, swept.by_x, swept.by_y))
            set_four(kick, "dx", (zero, zero, swept.dux, swept.duy))
    passage.note_sliced_bunch(arrays, stop, bunch, moments, total(of_gains))


@inline
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    if not record_at(arrays.moments, moments + stop.summary, TIMES).is_met:
        _respond_by_slices(arrays, stop, bunch, moments, kicks)
    elif bunch.count:
        _find_kicks(arrays, stop, bunch, moments, kicks)
