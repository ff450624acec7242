"""The Allreduce that tells every rank the reports and moments of a batch.

A whole bunch's numbers come from its owner, and the others send zeros. A split bunch's numbers are sums over the ranks.
Those must slice it alike, so one more Allreduce comes first, for its extent.
"""

from typing import Any

from sympim_mpi.kernel.carrying import condense, moments_start, stop_ignores, sum_moments
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import (
    spread,
)
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.layout import (
    BINS,
    SPLIT,
    RunArrays,
)
from sympim_mpi.kernel.messages import allreduce, read_from_bins, write_in_bins
from sympim_mpi.kernel.records import WIDTH
from sympim_mpi.kernel.slices import count_slices
from sympim_mpi.kernel.traffic import (
    report_of,
)

EXTENT_SIZE = 2  # a report begins with the head and the tail


@inline
def _copy(message: Any, numbers: Any, count: int, to_message: bool) -> None:
    """To the message or from it."""
    source, target = (numbers, message) if to_message else (message, numbers)
    for first in range(0, count - WIDTH + 1, WIDTH):
        as_lanes(target + first)[0] = as_lanes(source + first)[0]
    for number in range(count & -WIDTH, count):
        target[number] = source[number]


@kernel
def _transfer(mpi: Any, owner: int, message: Any, numbers: Any, count: int, to_message: bool) -> int:
    """Put sums of a bunch into the message, or take them out. Returns how much room they have there."""
    if owner == SPLIT and mpi.size > 2:
        for number in range(count):
            if to_message:
                write_in_bins(message + BINS * number, numbers[number])
            else:
                numbers[number] = read_from_bins(message + BINS * number)
        return BINS * count
    is_owner = owner == mpi.rank
    if owner == SPLIT or to_message == is_owner:  # a whole bunch's owner writes, and the others read
        _copy(message, numbers, count, to_message)
    elif to_message:  # the next bunch's sums write over what goes too far
        for first in range(0, count, WIDTH):
            as_lanes(message + first)[0] = spread(0.0)
    return count


@kernel
def _transfer_sums(run: RunArrays, count: int, to_message: bool) -> int:
    """For the batch's reports and moments. Returns the message's length."""
    arrays, beam, length = run.stops, run.beam, 0
    for position in range(count):
        bunch = beam.bunches[run.queue.batch[position]]
        leg, moments = run.route.legs[bunch.leg], arrays.moments + moments_start(beam, bunch.place)
        known = EXTENT_SIZE if bunch.owner == SPLIT else 0
        report, size = beam.reports + (bunch.place * beam.pool.report_size + known), beam.pool.report_size - known
        length += _transfer(run.mpi, bunch.owner, run.message + length, report, size, to_message)
        for number in range(leg.first_stop, leg.last_stop):
            stop = arrays.stops[number]
            first, size = stop.moments, stop.shared
            if bunch.owner == SPLIT:
                first = stop.totals
                size = stop.totals_size + int(count_slices(stop, bunch.tail - bunch.head)) * stop.slice_size
            if size and not stop_ignores(arrays, stop, bunch):
                length += _transfer(run.mpi, bunch.owner, run.message + length, moments + first, size, to_message)
    return length


@kernel
def _transfer_extents(run: RunArrays, count: int, to_message: bool) -> int:
    """For the heads, tails and frames of the batch's split bunches, of which the largest count."""
    arrays, beam, length = run.stops, run.beam, 0
    for position in range(count):
        bunch = beam.bunches[run.queue.batch[position]]
        if bunch.owner != SPLIT:
            continue
        report, leg = report_of(beam, bunch), run.route.legs[bunch.leg]
        if to_message:
            run.message[length], run.message[length + 1] = -report.head, report.tail
        else:
            bunch.head = report.head = -run.message[length]
            bunch.tail = report.tail = run.message[length + 1]
        length += EXTENT_SIZE
        for number in range(leg.first_stop, leg.last_stop):
            stop = arrays.stops[number]
            if not stop_ignores(arrays, stop, bunch):
                frame = arrays.moments + (moments_start(beam, bunch.place) + stop.moments)
                _copy(run.message + length, frame, stop.frame_size, to_message)
                length += stop.frame_size
    return length


@kernel
def join(run: RunArrays, count: int) -> None:
    mpi, bunches, batch = run.mpi, run.beam.bunches, run.queue.batch
    length = _transfer_extents(run, count, True)
    if length:
        allreduce(mpi, run.message, length, mpi.max)
        _transfer_extents(run, count, False)
        for position in range(count):
            if bunches[batch[position]].owner == SPLIT:
                sum_moments(run.stops, bunches[batch[position]], False, True)
    allreduce(mpi, run.message, _transfer_sums(run, count, True), mpi.sum)
    _transfer_sums(run, count, False)
    for position in range(count):
        if bunches[batch[position]].owner == SPLIT:
            condense(run.stops, bunches[batch[position]])
