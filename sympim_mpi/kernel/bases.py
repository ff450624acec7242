"""Basis functions at a group of particles. Every field is a sum of c_pab Z_p(z) U_a(x, y) V_b(x, y)."""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, clamp, some, spread, sqrt
from sympim_mpi.kernel.field_layout import AX, AY, OVERSHOOT, WIDEST_ANGLE
from sympim_mpi.kernel.layout import Arrays


@inline
def _series(c: Any, square: Lanes) -> Lanes:
    """Nine terms, in two chains that the processor can work on at once."""
    fourth = square * square
    even = (((c[8] * fourth + c[6]) * fourth + c[4]) * fourth + c[2]) * fourth
    odd = ((c[7] * fourth + c[5]) * fourth + c[3]) * fourth + c[1]
    return (even + odd * square) + c[0]


@inline
def sinc(m: Arrays, angle: Lanes) -> Lanes:
    return _series(m.series, angle * angle)


@inline
def cosine(m: Arrays, angle: Lanes) -> Lanes:
    return _series(m.series + 9, angle * angle)


@inline
def _harmonics(
    m: Arrays, offset: Lanes, k: float, count: int, even: bool, values: Any, slopes: Any, sloped: bool
) -> None:
    """sin nθ, or cos nθ if `even`, for n < count, with θ = k offset + π/2; and their slopes if `sloped`.

    They are made in pairs, so the tables need room for one more.
    """
    zero, one = spread(0.0), spread(1.0)
    values[0] = one if even else zero
    if sloped:
        slopes[0] = zero
    if count == 1:
        return
    angle = clamp(k * offset, -WIDEST_ANGLE, WIDEST_ANGLE)
    sin, cos = cosine(m, angle), -angle * sinc(m, angle)
    # Both obey f_{n+1} = 2 cos θ f_n − f_{n−1}.
    twice = cos + cos
    first, second = (cos, twice * cos - one) if even else (sin, twice * sin)
    values[1], values[2] = first, second
    for n in range(3, count, 2):
        first = twice * second - first
        second = twice * first - second
        values[n], values[n + 1] = first, second
    if sloped:
        first, second = (-k * sin, -k * sin * twice) if even else (k * cos, k * cos * twice - k)
        slopes[1], slopes[2] = first, second + second
        for n in range(3, count, 2):
            first = twice * second - first
            second = twice * first - second
            slopes[n], slopes[n + 1] = n * first, (n + 1) * second


@inline
def _disc(m: Arrays, across: Any, x: Lanes, y: Lanes, sloped: bool) -> None:
    """U = 1, Re w, Im w, Re w², … with w = (x + iy)/R, and polynomials V in s = |w|²."""
    x, y = x * across.scale_x, y * across.scale_x
    s = x * x + y * y
    if some(s > OVERSHOOT):
        shrink = sqrt(clamp(OVERSHOOT / s, 0.0, 1.0))
        x, y, s = x * shrink, y * shrink, s * shrink * shrink
    zero, one = spread(0.0), spread(1.0)
    real, imaginary = one, zero
    m.u[0], m.u_dx[0], m.u_dy[0] = one, zero, zero
    for order in range(1, across.u_count // 2 + 1):
        a = 2 * order - 1
        if sloped:
            factor = order * across.scale_x
            m.u_dx[a], m.u_dy[a] = factor * real, -factor * imaginary
            m.u_dx[a + 1], m.u_dy[a + 1] = factor * imaginary, factor * real
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
        m.u[a], m.u[a + 1] = real, imaginary
    before, now, slope_before, slope = zero, one, zero, zero
    for b in range(across.v_count):
        rule = m.recurrences[across.recurrence + b]
        if rule.slope == 0.0:
            before, now, slope_before, slope = zero, one, zero, zero
        else:
            linear = rule.slope * s + rule.offset
            if sloped:
                slope_before, slope = (
                    slope,
                    linear * slope + (rule.slope * now - rule.previous * slope_before),
                )
            before, now = now, linear * now - rule.previous * before
        m.v[b] = now
        if sloped:
            m.v_slope[b] = slope


@inline
def tabulate_across(m: Arrays, across: Any, x: Lanes, y: Lanes, sloped: bool) -> None:
    """Fill U and V; and if `sloped`, the gradient of U and the derivative of V by its own variable."""
    x, y = x - across.x, y - across.y
    if across.round:
        _disc(m, across, x, y, sloped)
    else:
        # In a box, a component is a cosine along its own axis and a sine along the others.
        _harmonics(m, x, across.scale_x, across.u_count, across.axis == AX, m.u, m.u_dx, sloped)
        _harmonics(m, y, across.scale_y, across.v_count, across.axis == AY, m.v, m.v_slope, sloped)


@kernel
def average_box(m: Arrays, across: Any, length: Lanes) -> None:
    """Turn a box's U V at a point into its mean over a segment along the component's axis, centred there."""
    along_x = across.axis == AX
    values, count = (m.u, across.u_count) if along_x else (m.v, across.v_count)
    half_angle = 0.5 * (across.scale_x if along_x else across.scale_y) * length
    for n in range(1, count):
        values[n] = values[n] * sinc(m, n * half_angle)


@inline
def tabulate_values(m: Arrays, cell: Any, z: Lanes, even: bool, values: Any, slopes: Any, sloped: bool) -> None:
    """Z_p, and dZ_p/dz if `sloped`, at points within the cell."""
    if cell.waves:
        _harmonics(m, z - cell.centre, cell.scale, cell.z_count, even, values, slopes, sloped)
        return
    t = (z - cell.centre) * cell.scale
    power, square = spread(1.0), t * t
    for p in range(0, cell.z_count, 2):
        values[p], values[p + 1] = power, power * t
        power *= square
    if sloped:
        slopes[0] = spread(0.0)
        for p in range(1, cell.z_count):
            slopes[p] = (p * cell.scale) * values[p - 1]


@inline
def tabulate_integrals(m: Arrays, cell: Any, z: Lanes, values: Any, integrals: Any) -> None:
    """Z_p of A_z at points within the cell; and what, times `integral_scale`, is its antiderivative."""
    tabulate_values(m, cell, z, True, values, integrals, cell.waves != 0)
    offset = z - cell.centre
    integrals[0] = offset
    if not cell.waves:
        for p in range(1, cell.z_count):
            integrals[p] = values[p] * offset


@inline
def integral_scale(cell: Any, p: int) -> float:
    """∫ cos kz = −(cos kz)′/k², and ∫ tᵖ dz = tᵖ (z − centre)/(p + 1)."""
    return 1.0 / (-((p * cell.scale) ** 2) if cell.waves and p else p + 1.0)
