"""A wake within the bunch. With the delay τ = t − t′ of a particle behind each charge q′, and V = mc²/|q|:

    Δγ = −Σ q′ W_z(τ)/V        Δu_x = Σ q′ [W_xx(τ) x′ + W_xy(τ) y′ + F_xx(τ) x + F_xy(τ) y]/V

Charge is shared linearly between the nodes at the ends of its slice, and the gain is interpolated in the same way.
A slice's dipole moment stands at its centroid, where its deflection is also found. Between two nodes, the wake is its
mean under a triangle two slices wide. That is the second difference of ∬W, and holds however sharp the wake is.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, lane_numbers, some, spread, where
from sympim_mpi.kernel.compiler.native import as_numbers
from sympim_mpi.kernel.compiler.views import add_four, record_at
from sympim_mpi.kernel.convolution import SHORTEST, convolve, room_to_convolve
from sympim_mpi.kernel.layout import MOST_SLICES, WAKE_CHANNELS, StopArrays
from sympim_mpi.kernel.parcels import Parcel, points, weights
from sympim_mpi.kernel.points import KINETIC
from sympim_mpi.kernel.records import WIDTH, integer, numbers_in, plain_record, real, record
from sympim_mpi.kernel.slices import count_slices, kick_of, moments_of, slice_at, slicing_of
from sympim_mpi.kernel.stops import Room

# The variants. In the last, the channels of F_xx and F_yy hold deflections that depend on no offset.
PLAIN, WITH_LEVER_AND_FOCUS, STEERING = range(3)
# A TERM for each curve follows these, and then where each curve starts.
VALUES = record(
    x=real("m", "of the axis"),
    y=real("m", "the same"),
    lever=real("m/mc", "how far before the stop the wake acts, over the momentum"),
    known_for=real("s", "the longest delay for which the wake is known"),
    terms=integer("how many curves add up to it"),
)
TERM = plain_record("channel factor knots at_zero")  # a charge feels the last from itself
# From its delay to the next knot's, a curve is a straight line. The integrals run from its first knot.
KNOT = plain_record("delay second_integral integral value slope")
CHANNELS = plain_record(" ".join(WAKE_CHANNELS))  # one in each lane
MOMENTS = plain_record("weight along x y")  # Σ w times these; `along` runs from 0 to 1 in a slice
KICK = plain_record("gain rise dux duy  focus_xx focus_yy focus_xy unused")
_FIRST_TERM, _TERM_SIZE, _KNOT_SIZE = numbers_in(VALUES), numbers_in(TERM), numbers_in(KNOT)
_XX, _YY, _XY, _YX = map(WAKE_CHANNELS.index, ("xx", "yy", "xy", "yx"))
_UX, _UY = 3, 4  # in a point


def room(variant: int, modes: int) -> Room:
    return Room(slice_moments=4, slice_kick=(4, 8, 4)[variant], scratch=room_to_convolve(4 * MOST_SLICES))


@inline
def _offsets(stop: Any, values: Any, point: Any) -> tuple[Lanes, Lanes]:
    x, y, _, ux, uy, _ = point
    if stop.variant != WITH_LEVER_AND_FOCUS:
        return x - values.x, y - values.y
    return x - values.x - values.lever * ux, y - values.y - values.lever * uy


@kernel
def add_moments(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    values, label = record_at(arrays.values, stop.values, VALUES), parcel.label
    slicing, zero = slicing_of(stop, label), spread(0.0)
    # Particles are mostly in order of arrival, so the sums go to memory only when a lane comes to another slice.
    latest, sums = zero, (zero, zero, zero, zero)
    for group in range(parcel.groups):
        point, w = points(parcel, group), weights(parcel, group)
        x, y = _offsets(stop, values, point)
        delay = point[2] - label.head
        number = slice_at(slicing, delay)
        if some(abs(number - latest) > 0.5):
            add_four(moments_of(arrays, stop, label.moments, latest, MOMENTS), "weight", sums)
            latest, sums = number, (zero, zero, zero, zero)
        sums = sums[0] + w, sums[1] + w * (delay * slicing.rate - number), sums[2] + w * x, sums[3] + w * y
    add_four(moments_of(arrays, stop, label.moments, latest, MOMENTS), "weight", sums)


@inline
def _term(arrays: StopArrays, stop: Any, number: int) -> Any:
    return record_at(arrays.values, stop.values + _FIRST_TERM + _TERM_SIZE * number, TERM)


@inline
def _last_knot_before(curve: Any, knots: int, delay: float, known: int) -> int:
    """It is the `known` one, or a later one. The search takes the logarithm of how much later."""
    stride = 1
    while known + stride < knots and curve[_KNOT_SIZE * (known + stride)] <= delay:
        known += stride
        stride *= 2
    while stride > 1:
        stride //= 2
        if known + stride < knots and curve[_KNOT_SIZE * (known + stride)] <= delay:
            known += stride
    return known


@inline
def _add_curve(pairs: Any, size: int, term: Any, curve: Any, slices: int, step: float) -> None:
    """Add its mean about each whole number of steps to the second of that pair. Negative delays wrap around."""
    wake, scale = as_numbers(pairs + 1) + int(term.channel), term.factor / (step * step)
    before = here = 0.0
    number = 0
    for lag in range(-slices - 1 if curve[0] < 0.0 else 0, slices + 2):
        number = _last_knot_before(curve, int(term.knots), lag * step, number)
        knot = record_at(curve, _KNOT_SIZE * number, KNOT)
        beyond = max(lag * step - knot.delay, 0.0)
        curved = 0.5 * knot.value + beyond * (knot.slope * (1.0 / 6.0))
        after = knot.second_integral + beyond * (knot.integral + beyond * curved)
        if lag > -slices:
            wake[2 * WIDTH * ((lag - 1) & (size - 1))] += scale * ((after - here) - (here - before))
        before, here = here, after


@inline
def _sources(sums: Any) -> Lanes:
    """What drives each channel."""
    lanes = lane_numbers()
    by_x = (abs(lanes - _XX) < 0.5) | (abs(lanes - _YX) < 0.5)
    by_y = (abs(lanes - _YY) < 0.5) | (abs(lanes - _XY) < 0.5)
    return where(by_x, sums.x, where(by_y, sums.y, sums.weight))


@inline
def _centroid(sums: Any) -> float:
    along: float = sums.along / sums.weight if sums.weight else 0.0
    return along


@kernel
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    values, duration = record_at(arrays.values, stop.values, VALUES), bunch.tail - bunch.head
    if duration > values.known_for * max(1.0, arrays.outgrown.ratio):
        arrays.outgrown.ratio, arrays.outgrown.leg = duration / values.known_for, stop.leg
    if bunch.count == 0:
        return
    # The first of each pair is a node's sources, and later its voltages. The second is the wake at that many slices.
    slices, pairs, size = int(count_slices(stop, duration)), arrays.scratch, SHORTEST
    while size <= 2 * slices:
        size *= 2
    for group in range(2 * size if slices > 1 else 2):
        pairs[group] = spread(0.0)
    starts = arrays.values + (stop.values + _FIRST_TERM + _TERM_SIZE * values.terms)
    for number in range(values.terms):
        term = _term(arrays, stop, number)
        if slices > 1:
            _add_curve(pairs, size, term, arrays.values + int(starts[number]), slices, duration / slices)
        else:
            as_numbers(pairs + 1)[int(term.channel)] += term.factor * term.at_zero
    if slices > 1:
        for number in range(slices):
            sums = moments_of(arrays, stop, moments, number, MOMENTS)
            sources, along = _sources(sums), _centroid(sums)
            pairs[2 * number] += (1.0 - along) * sources
            pairs[2 * number + 2] = along * sources
        convolve(pairs, size)
    else:
        pairs[0] = pairs[2] = pairs[1] * _sources(moments_of(arrays, stop, moments, 0, MOMENTS))

    per_volt = abs(bunch.charge) / arrays.constants.rest_voltage
    for number in range(slices):
        along = _centroid(moments_of(arrays, stop, moments, number, MOMENTS))
        nodes, taken = pairs + 2 * number, kick_of(arrays, stop, kicks, number, KICK)
        nodes[1] = per_volt * (nodes[0] + along * (nodes[2] - nodes[0]))
        start, centroid, end = as_numbers(nodes), record_at(as_numbers(nodes + 1), 0, CHANNELS), as_numbers(nodes + 2)
        taken.gain, taken.rise = -per_volt * start[0], per_volt * (start[0] - end[0])
        taken.dux, taken.duy = centroid.xx + centroid.xy, centroid.yy + centroid.yx
        if stop.variant == WITH_LEVER_AND_FOCUS:
            taken.focus_xx, taken.focus_yy, taken.focus_xy = centroid.focus_xx, centroid.focus_yy, centroid.focus_xy
        elif stop.variant == STEERING:
            taken.dux += centroid.focus_xx
            taken.duy += centroid.focus_yy


@kernel
def kick(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    values, label = record_at(arrays.values, stop.values, VALUES), parcel.label
    slicing, latest = slicing_of(stop, label), spread(-1.0)
    gained = spread(0.0)
    of_slice = gained, gained, gained, gained
    for group in range(parcel.groups):
        point, rows, stride = points(parcel, group), parcel.rows + group, parcel.stride
        delay = point[2] - label.head
        number = slice_at(slicing, delay)
        taken = kick_of(arrays, stop, label.kicks, number, KICK)
        if some(abs(number - latest) > 0.5):
            latest, of_slice = number, (taken.gain, taken.rise, taken.dux, taken.duy)
        gain, rise, dux, duy = of_slice
        gain += (delay * slicing.rate - number) * rise
        if stop.variant == WITH_LEVER_AND_FOCUS:
            x, y = _offsets(stop, values, point)
            dux += taken.focus_xx * x + taken.focus_xy * y
            duy += taken.focus_xy * x + taken.focus_yy * y
            rows[0], rows[stride] = point[0] + values.lever * dux, point[1] + values.lever * duy
        rows[_UX * stride], rows[_UY * stride] = point[_UX] + dux, point[_UY] + duy
        rows[KINETIC * stride] = point[KINETIC] + gain
        gained += weights(parcel, group) * gain
    label.to_wakes -= gained
