"""The maps of the route's elements, from one plane to the next. This is the only place that has them.

Every function serves one particle or a group.
"""

from typing import Any

from scipy.constants import c

from sympim_mpi.kernel.angles import cosine_and_sine, turns_after
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import highest, some, sqrt, total, where
from sympim_mpi.kernel.layout import (
    DELAY,
    DRIFT,
    FOCUSING,
    GIVEN,
    LOST_KINETIC,
    LOST_UX,
    LOST_UY,
    MATRIX,
    MULTIPOLE,
    PROBE,
    QUADRUPOLE,
    RADIATION,
    RECTANGULAR_APERTURE,
    ROUND_APERTURE,
    SOLENOID,
    Arrays,
)
from sympim_mpi.kernel.points import Point, fly, helix, uz_squared
from sympim_mpi.kernel.radiation import radiate

AT_REST = 1e-300  # u_z² below which a particle has stopped


@inline
def drift(m: Arrays, point: Point, length: float) -> Point:
    x, y, time, ux, uy, kinetic = point
    path = length / sqrt(uz_squared(point))
    x, y, ux, uy = fly(m, x, y, ux, uy, path)
    return x, y, time + path * ((1.0 + kinetic) * (1.0 / c)), ux, uy, kinetic


@inline
def _cosine_and_sinc(square: Any) -> tuple[Any, Any, Any, Any]:
    """cos φ, sin φ/φ, cosh φ and sinh φ/φ, given φ² of either sign."""
    halvings = 0
    while highest(abs(square)) > 0.25 and halvings < 20:
        square, halvings = 0.25 * square, halvings + 1
    fourth = square * square
    cos_even = 1.0 + fourth * (1 / 24 + fourth * (1 / 40320 + fourth * (1 / 479001600)))
    cos_odd = square * (1 / 2 + fourth * (1 / 720 + fourth * (1 / 3628800 + fourth * (1 / 87178291200))))
    sinc_even = 1.0 + fourth * (1 / 120 + fourth * (1 / 362880 + fourth * (1 / 6227020800)))
    sinc_odd = square * (1 / 6 + fourth * (1 / 5040 + fourth * (1 / 39916800)))
    cos, sinc, cosh, sinhc = cos_even - cos_odd, sinc_even - sinc_odd, cos_even + cos_odd, sinc_even + sinc_odd
    for _ in range(halvings):
        cos, sinc, cosh, sinhc = 2.0 * cos * cos - 1.0, cos * sinc, 2.0 * cosh * cosh - 1.0, cosh * sinhc
    return cos, sinc, cosh, sinhc


@inline
def _quadrupole(element: Any, point: Point) -> Point:
    """The exact flow of the paraxial Hamiltonian, at each particle's own momentum p."""
    x, y, time, ux, uy, kinetic = point
    cosine, sine, length, strength = element.cosine, element.sine, element.length, element.strength
    x, y, ux, uy = cosine * x + sine * y, cosine * y - sine * x, cosine * ux + sine * uy, cosine * uy - sine * ux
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


@kernel
def _solenoid(m: Arrays, element: Any, point: Point) -> Point:
    """A paraxial helix between two hard edges, across which the canonical momentum is kept."""
    x, y, time, ux, uy, kinetic = point
    strength, per_p = element.strength, 1.0 / sqrt(kinetic * (kinetic + 2.0))
    ux, uy, path = ux + strength * y, uy - strength * x, element.length * per_p
    time += path * (1.0 + 0.5 * (ux * ux + uy * uy) * per_p * per_p) * (1.0 + kinetic) * (1.0 / c)
    x, y, ux, uy = helix(m, strength, x, y, ux, uy, path)
    return x, y, time, ux - strength * y, uy + strength * x, kinetic


@inline
def _row_times(row: Any, vector: Point) -> Any:
    first = row[0] * vector[0] + row[1] * vector[1] + row[2] * vector[2]
    return first + (row[3] * vector[3] + row[4] * vector[4] + row[5] * vector[5])


@inline
def _matrix(m: Arrays, element: Any, point: Point) -> Point:
    """A 6 × 6 matrix on (x, x′, y, y′, z, δ). Its last two rows hold the changes of z and δ, which are often 0."""
    x, y, time, ux, uy, kinetic = point
    rows, momentum = m.matrices + element.values, sqrt(kinetic * (kinetic + 2.0))
    ahead, delta = (element.arrival - time) * element.speed, (momentum - element.momentum) * (1.0 / element.momentum)
    per_uz = 1.0 / sqrt(uz_squared(point))
    before = x, ux * per_uz, y, uy * per_uz, ahead, delta
    slope_x, slope_y = _row_times(rows + 6, before), _row_times(rows + 18, before)
    change = element.momentum * _row_times(rows + 30, before)
    if some(abs(change) > 0.0):
        gain, momentum = change * (momentum + momentum + change), momentum + change
        kinetic = where(momentum < 0.0, -1.0, kinetic + gain / (1.0 + kinetic + sqrt(1.0 + momentum * momentum)))
    uz = momentum / sqrt(1.0 + slope_x * slope_x + slope_y * slope_y)
    time += element.time - _row_times(rows + 24, before) * (1.0 / element.speed)
    return _row_times(rows, before), _row_times(rows + 12, before), time, uz * slope_x, uz * slope_y, kinetic


@inline
def _focusing(m: Arrays, element: Any, point: Point) -> Point:
    """A cavity's own optics: point += C (point − reference) + shift. The reference and the shift follow C's rows."""
    rows = m.matrices + element.values
    about, shift = rows + 36, rows + 42
    x, y, time, ux, uy, kinetic = point
    apart = x - about[0], y - about[1], time - about[2], ux - about[3], uy - about[4], kinetic - about[5]
    return (
        x + (_row_times(rows, apart) + shift[0]),
        y + (_row_times(rows + 6, apart) + shift[1]),
        time + (_row_times(rows + 12, apart) + shift[2]),
        ux + (_row_times(rows + 18, apart) + shift[3]),
        uy + (_row_times(rows + 24, apart) + shift[4]),
        kinetic + (_row_times(rows + 30, apart) + shift[5]),
    )


@inline
def _multipole(m: Arrays, element: Any, point: Point) -> Point:
    """A thin magnet of any order: Δu_x − i Δu_y = −Σ b_n (x + iy)ⁿ. Its entries are the count, then Re and Im b_n."""
    x, y, time, ux, uy, kinetic = point
    entries = m.matrices + element.values
    real = imaginary = 0.0 * x
    for order in range(int(entries[0]) - 1, -1, -1):
        strength = entries + (1 + 2 * order)
        real, imaginary = real * x - imaginary * y + strength[0], real * y + imaginary * x + strength[1]
    return x, y, time, ux - real, uy + imaginary, kinetic


@kernel
def count_current(m: Arrays, probe: Any, origin: int, time: Any, weight: Any, currents: Any) -> None:
    """Add Σ w exp(−iωt) to a probe's current, for particles that cross it at those times after that step."""
    harmonic = m.harmonics[probe.values]
    turns = turns_after(2 * origin, harmonic.turns, harmonic.turns_low) + harmonic.frequency * (time + probe.time)
    cosine, sine = cosine_and_sine(m, turns)
    currents[2 * probe.values] += total(weight * cosine)
    currents[2 * probe.values + 1] -= total(weight * sine)


@inline
def _has_stopped(point: Point) -> Any:
    return (point[5] < 0.0) | (uz_squared(point) < AT_REST)


@kernel
def _lose(m: Arrays, point: Point, weight: Any, lost: Any) -> tuple[Point, Any]:
    """Report the lost particles, and put weightless ones on the axis in their place."""
    x, y, time, ux, uy, kinetic = point
    own = where(lost, weight, 0.0)
    m.sums[LOST_KINETIC] += total(own * kinetic)
    m.sums[LOST_UX] += total(own * ux)
    m.sums[LOST_UY] += total(own * uy)
    x, y, ux, uy = where(lost, 0.0, x), where(lost, 0.0, y), where(lost, 0.0, ux), where(lost, 0.0, uy)
    return (x, y, time, ux, uy, where(lost, 1.0, kinetic)), weight - own


@inline
def transport(
    m: Arrays, first: int, last: int, origin: int, point: Point, weight: Any, currents: Any
) -> tuple[Point, Any]:
    """Take particles through those elements. Also returns which of them were lost on the way."""
    gone = _has_stopped(point)
    if some(gone):
        point, weight = _lose(m, point, weight, gone)
    for index in range(first, last):
        element = m.elements[index]
        kind = element.kind
        if kind == DRIFT:
            point = drift(m, point, element.length)
            continue
        if kind == DELAY:
            point = point[0], point[1], point[2] + element.time, point[3], point[4], point[5]
            continue
        if kind == PROBE:
            count_current(m, element, origin, drift(m, point, element.length)[2], weight, currents)
            continue
        if kind == QUADRUPOLE:
            point = _quadrupole(element, point)
        elif kind == SOLENOID:
            point = _solenoid(m, element, point)
        elif kind == FOCUSING:
            point = _focusing(m, element, point)
        elif kind == MULTIPOLE:
            point = _multipole(m, element, point)
        elif kind == RADIATION:
            point = radiate(m, element, point, weight)
        elif kind == MATRIX:
            kinetic, point = point[5], _matrix(m, element, point)
            m.sums[GIVEN] += total(weight * (point[5] - kinetic))
        dx, dy = point[0] - element.x, point[1] - element.y
        if kind == ROUND_APERTURE:
            lost = dx * dx + dy * dy >= element.half_width**2
        elif kind == RECTANGULAR_APERTURE:
            lost = (abs(dx) >= element.half_width) | (abs(dy) >= element.half_height)
        else:
            lost = _has_stopped(point)
        if some(lost):
            gone = gone | lost
            point, weight = _lose(m, point, weight, lost)
    return point, gone
