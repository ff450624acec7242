"""The maps of the route's elements, from one plane to the next. This is the only place that has them.

What happens in one lane never depends on the others, which may hold other bunches.
"""

from collections.abc import Callable
from math import pi
from typing import Any

from scipy.constants import c

from sympim_mpi.kernel import layout
from sympim_mpi.kernel.angles import cosine_and_sine, turns_after
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, smaller, some, spread, sqrt, where
from sympim_mpi.kernel.layout import WEIGHT_ROW, RouteArrays
from sympim_mpi.kernel.parcels import Parcel, mark_as_lost, points, report_losses, set_points, weights
from sympim_mpi.kernel.points import (
    KINETIC,
    TIME,
    Point,
    add_uncoupled,
    added,
    fly,
    helix,
    matrix_times,
    subtracted,
    uncoupled_entries,
    uz_squared,
)
from sympim_mpi.kernel.pool import read_six

AT_REST = 1e-300  # u_z² below which a particle has stopped
# Sets of kinds, as bits.
_KEEP_SPEED = 1 << layout.DRIFT | 1 << layout.PROBE
_NEED_SPEED = _KEEP_SPEED | 1 << layout.QUADRUPOLE | 1 << layout.SOLENOID | 1 << layout.MATRIX


@inline
def headroom(point: Point) -> Lanes:
    """Below AT_REST for a particle that has stopped."""
    return smaller(uz_squared(point), point[KINETIC])


@kernel
def _lose(parcel: Parcel, group: int, lost: Mask) -> None:
    """Report the lost particles, and put weightless ones on the axis in their place."""
    x, y, time, ux, uy, kinetic = points(parcel, group)
    weight = weights(parcel, group)
    report_losses(parcel.label, where(lost, weight, 0.0), ux, uy, kinetic)
    x, y, ux, uy = where(lost, 0.0, x), where(lost, 0.0, y), where(lost, 0.0, ux), where(lost, 0.0, uy)
    set_points(parcel, group, (x, y, time, ux, uy, where(lost, 1.0, kinetic)))
    parcel.rows[WEIGHT_ROW * parcel.stride + group] = where(lost, 0.0, weight)
    mark_as_lost(parcel, group, lost)


@kernel
def lose_stopped(parcel: Parcel) -> None:
    for group in range(parcel.groups):
        stopped = headroom(points(parcel, group)) < AT_REST
        if some(stopped):
            _lose(parcel, group, stopped)


def _element_map(function: Callable[[RouteArrays, Any, Point], Point]) -> Callable[[RouteArrays, Any, Parcel], None]:
    """Makes a map of points act on a parcel."""
    of_points = inline(function)

    def on_parcel(route: RouteArrays, element: Any, parcel: Parcel) -> None:
        for group in range(parcel.groups):
            set_points(parcel, group, of_points(route, element, points(parcel, group)))

    return kernel(on_parcel)


@inline
def _drifted(solenoid: float, point: Point, length: float) -> Point:
    x, y, time, ux, uy, kinetic = point
    path = length / sqrt(uz_squared(point))
    x, y, ux, uy = fly(solenoid, x, y, ux, uy, path)
    return x, y, time + path * ((1.0 + kinetic) * (1.0 / c)), ux, uy, kinetic


@inline
def _cosine_and_sinc(square: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """cos φ, sin φ/φ, cosh φ and sinh φ/φ, given φ² of either sign. A large φ is halved first."""
    halvings, most = spread(0.0), 0
    while some(abs(square) > 0.25) and most < 20:
        halvings += where(abs(square) > 0.25, 1.0, 0.0)
        square = where(abs(square) > 0.25, 0.25 * square, square)
        most += 1
    fourth = square * square
    cos_even = 1.0 + fourth * (1 / 24 + fourth * (1 / 40320 + fourth * (1 / 479001600)))
    cos_odd = square * (1 / 2 + fourth * (1 / 720 + fourth * (1 / 3628800 + fourth * (1 / 87178291200))))
    sinc_even = 1.0 + fourth * (1 / 120 + fourth * (1 / 362880 + fourth * (1 / 6227020800)))
    sinc_odd = square * (1 / 6 + fourth * (1 / 5040 + fourth * (1 / 39916800)))
    cos, cosh = cos_even - cos_odd, cos_even + cos_odd
    sinc, sinhc = sinc_even - sinc_odd, sinc_even + sinc_odd
    for doubling in range(most):
        is_halved = halvings > doubling
        cos, sinc = where(is_halved, 2.0 * cos * cos - 1.0, cos), where(is_halved, cos * sinc, sinc)
        cosh, sinhc = where(is_halved, 2.0 * cosh * cosh - 1.0, cosh), where(is_halved, cosh * sinhc, sinhc)
    return cos, sinc, cosh, sinhc


@_element_map
def _quadrupole(route: RouteArrays, element: Any, point: Point) -> Point:
    """The exact flow of the paraxial Hamiltonian, at each particle's own momentum p."""
    x, y, time, ux, uy, kinetic = point
    cosine, sine = element.cosine, element.sine
    length, strength = element.length, element.strength
    x, y = cosine * x + sine * y, cosine * y - sine * x
    ux, uy = cosine * ux + sine * uy, cosine * uy - sine * ux
    per_p = 1.0 / sqrt(kinetic * (kinetic + 2.0))
    cos, sinc, cosh, sinhc = _cosine_and_sinc(strength * length * length * per_p)
    new_x, new_ux = cos * x + length * per_p * sinc * ux, cos * ux - strength * length * sinc * x
    new_y, new_uy = cosh * y + length * per_p * sinhc * uy, cosh * uy + strength * length * sinhc * y
    # The path is longer by ½ ∫ x′² ds = ¼ (L (x′² + K x²) + Δ(x x′)), and likewise in y.
    action = length * ((ux * ux + uy * uy) * per_p + strength * (x * x - y * y))
    path = length + 0.25 * per_p * ((action - x * ux - y * uy) + new_x * new_ux + new_y * new_uy)
    return (
        cosine * new_x - sine * new_y,
        cosine * new_y + sine * new_x,
        time + path * (per_p * (1.0 + kinetic) * (1.0 / c)),
        cosine * new_ux - sine * new_uy,
        cosine * new_uy + sine * new_ux,
        kinetic,
    )


@_element_map
def _solenoid(route: RouteArrays, element: Any, point: Point) -> Point:
    """A paraxial helix between two hard edges, across which the canonical momentum is kept."""
    x, y, time, ux, uy, kinetic = point
    strength = element.strength
    per_p = 1.0 / sqrt(kinetic * (kinetic + 2.0))
    path = element.length * per_p
    ux, uy = ux + strength * y, uy - strength * x
    time += path * (1.0 + 0.5 * (ux * ux + uy * uy) * per_p * per_p) * (1.0 + kinetic) * (1.0 / c)
    x, y, ux, uy = helix(strength, x, y, ux, uy, path)
    return x, y, time, ux - strength * y, uy + strength * x, kinetic


@_element_map
def _matrix(route: RouteArrays, element: Any, point: Point) -> Point:
    """A 6 × 6 matrix on (x, x′, y, y′, z, δ). Its last two rows hold the changes of z and δ, which are often 0."""
    x, y, time, ux, uy, kinetic = point
    momentum = sqrt(kinetic * (kinetic + 2.0))
    ahead = (element.arrival - time) * element.speed
    delta = (momentum - element.momentum) * (1.0 / element.momentum)
    per_uz = 1.0 / sqrt(uz_squared(point))
    before = x, ux * per_uz, y, uy * per_uz, ahead, delta
    x, slope_x, y, slope_y, further_ahead, more_delta = matrix_times(route.matrices + element.values, before)
    change = element.momentum * more_delta
    if some(abs(change) > 0.0):
        gain = change * (momentum + momentum + change)
        momentum += change
        kinetic = where(momentum < 0.0, -1.0, kinetic + gain / (1.0 + kinetic + sqrt(1.0 + momentum * momentum)))
    uz = momentum / sqrt(1.0 + slope_x * slope_x + slope_y * slope_y)
    time += element.time - further_ahead * (1.0 / element.speed)
    return x, y, time, uz * slope_x, uz * slope_y, kinetic


@_element_map
def _focusing(route: RouteArrays, element: Any, point: Point) -> Point:
    """A linear map of points: point += C (point − reference) + shift. The reference and the shift follow C's rows."""
    rows = route.matrices + element.values
    return added(point, added(matrix_times(rows, subtracted(point, rows + 36)), rows + 42))


@inline
def _uncoupled(route: RouteArrays, element: Any, parcel: Parcel) -> None:
    """The same where the planes do not mix, and the reference stays on the axis."""
    rows = route.matrices + element.values
    entries, about, shift = uncoupled_entries(rows, 1.0), read_six(rows + 36, 1), read_six(rows + 42, 1)
    for group in range(parcel.groups):
        x, y, time, ux, uy, kinetic = points(parcel, group)
        apart = x, y, time - about[TIME], ux, uy, kinetic - about[KINETIC]
        x, y, delay, ux, uy, gain = add_uncoupled(
            (x, y, spread(shift[TIME]), ux, uy, spread(shift[KINETIC])), entries, apart
        )
        set_points(parcel, group, (x, y, time + delay, ux, uy, kinetic + gain))


@_element_map
def _multipole(route: RouteArrays, element: Any, point: Point) -> Point:
    """A thin magnet of any order: Δu_x − i Δu_y = −Σ b_n (x + iy)ⁿ. Its entries are the count, then Re and Im b_n."""
    x, y, time, ux, uy, kinetic = point
    entries = route.matrices + element.values
    real = imaginary = spread(0.0)
    for order in range(int(entries[0]) - 1, -1, -1):
        strength = entries + (1 + 2 * order)
        real, imaginary = real * x - imaginary * y + strength[0], real * y + imaginary * x + strength[1]
    return x, y, time, ux - real, uy + imaginary, kinetic


@inline
def _turned(plane: Any, x: Lanes, u: Lanes, gain: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The flow of H = k Δγ J, with the action J = (g x² + 2α x u + b u²)/2. Also returns the delay."""
    rate, alpha, b = plane[0], plane[1], plane[2]
    by_u, by_x = alpha * x + b * u, (1.0 + alpha * alpha) / b * x + alpha * u
    cosine, sine = cosine_and_sine(gain * (rate / (2.0 * pi)))
    return cosine * x + sine * by_u, cosine * u - sine * by_x, (-0.5 * rate / c) * (x * by_x + u * by_u)


@_element_map
def _chromatic(route: RouteArrays, element: Any, point: Point) -> Point:
    """A betatron phase that grows with the energy. Its entries are the reference's γ − 1, and each plane's k, α, b."""
    x, y, time, ux, uy, kinetic = point
    entries = route.matrices + element.values
    x, ux, delay_in_x = _turned(entries + 1, x, ux, kinetic - entries[0])
    y, uy, delay_in_y = _turned(entries + 4, y, uy, kinetic - entries[0])
    return x, y, time + (delay_in_x + delay_in_y), ux, uy, kinetic


@kernel
def _collimate(element: Any, parcel: Parcel) -> None:
    for group in range(parcel.groups):
        x, y, time, _, _, _ = points(parcel, group)
        dx, dy = x - element.x, y - element.y
        if element.kind == layout.ROUND_APERTURE:
            lost = dx * dx + dy * dy >= element.half_width * element.half_width
        elif element.kind == layout.RECTANGULAR_APERTURE:
            lost = (abs(dx) >= element.half_width) | (abs(dy) >= element.half_height)
        else:
            lost = abs(time - element.arrival) >= element.half_width
        if some(lost):
            _lose(parcel, group, lost)


@inline
def _radiate(loss: float, parcel: Parcel) -> None:
    """The mean loss. It leaves the transverse momenta alone, so that all damping is the stated one."""
    weight = spread(0.0)
    for group in range(parcel.groups):
        parcel.rows[KINETIC * parcel.stride + group] -= loss
        weight += weights(parcel, group)
    parcel.label.radiated += loss * weight


@kernel
def _kinetic_energy(parcel: Parcel) -> Lanes:
    """Σ w (γ − 1), with that of the particles that have been lost."""
    kinetic = parcel.label.lost_kinetic
    for group in range(parcel.groups):
        kinetic += weights(parcel, group) * points(parcel, group)[KINETIC]
    return kinetic


@kernel
def count_current(route: RouteArrays, probe: Any, origin: Lanes, time: Lanes, weight: Lanes, currents: Any) -> None:
    """Add w exp(−iωt) to a probe's current, for particles that cross it at those times after that step."""
    harmonic = route.harmonics[probe.values]
    turns = turns_after(2.0 * origin, harmonic.turns, harmonic.turns_low) + harmonic.frequency * (time + probe.time)
    cosine, sine = cosine_and_sine(turns)
    currents[2 * probe.values] += weight * cosine
    currents[2 * probe.values + 1] -= weight * sine


@kernel
def transport(route: RouteArrays, first: int, last: int, parcel: Parcel) -> None:
    """Take a parcel through those elements. Particles that are lost on the way are marked, and reported.

    One that has stopped is lost before the next map that needs its speed, so the caller must look for those at the end.
    """
    solenoid, is_checked = route.constants.solenoid, False
    for index in range(first, last):
        element = route.elements[index]
        kind = element.kind
        if not is_checked and (1 << kind) & _NEED_SPEED:
            lose_stopped(parcel)
        is_checked = (1 << kind) & _KEEP_SPEED != 0
        if kind == layout.DRIFT:
            for group in range(parcel.groups):
                set_points(parcel, group, _drifted(solenoid, points(parcel, group), element.length))
        elif kind == layout.DELAY:
            for group in range(parcel.groups):
                parcel.rows[TIME * parcel.stride + group] += element.time
        elif kind == layout.PROBE:
            for group in range(parcel.groups):
                time = _drifted(solenoid, points(parcel, group), element.length)[TIME]
                count_current(route, element, parcel.label.origin, time, weights(parcel, group), parcel.currents)
        elif kind == layout.MATRIX:
            before = _kinetic_energy(parcel)
            _matrix(route, element, parcel)
            parcel.label.given += _kinetic_energy(parcel) - before
        elif kind == layout.QUADRUPOLE:
            _quadrupole(route, element, parcel)
        elif kind == layout.SOLENOID:
            _solenoid(route, element, parcel)
        elif kind == layout.FOCUSING:
            _focusing(route, element, parcel)
        elif kind == layout.UNCOUPLED:
            _uncoupled(route, element, parcel)
        elif kind == layout.MULTIPOLE:
            _multipole(route, element, parcel)
        elif kind == layout.CHROMATIC:
            _chromatic(route, element, parcel)
        elif kind == layout.RADIATION:
            _radiate(element.strength, parcel)
        else:
            _collimate(element, parcel)
