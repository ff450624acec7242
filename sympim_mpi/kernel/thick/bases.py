"""Basis functions at a group of particles. Every field is a sum of c_pab Z_p(z) U_a(x, y) V_b(x, y).

For each group of a block, a component's tables hold U, ∂U/∂x and ∂U/∂y for each a; V and its derivative by its own
variable for each b; and for each p, the factor of Z_p, its derivatives by x and y, and the charge that waits for it.
"""

from typing import Any, TypeAlias

from sympim_mpi.kernel.angles import WIDEST_ANGLE, cosine, sinc
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, larger, smaller, some, spread, sqrt, where
from sympim_mpi.kernel.thick.block import Block, groups, rows_of
from sympim_mpi.kernel.thick.layout import AX, AY, MOVE, OVERSHOOT, FieldArrays, X, Y

Sums: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def _clamp(a: Lanes, low: Any, high: Any) -> Lanes:
    return smaller(larger(a, low), high)


@inline
def tables_of(fields: FieldArrays, component: Any) -> tuple[Any, Any, Any, int]:
    """The first group's tables of U, of V and of the factors of Z, and the distance to the next group's.

    The first two have room for one function more.
    """
    u = fields.tables + component.tables
    v = u + 3 * (component.u_count + 1)
    return u, v, v + 2 * (component.v_count + 1), component.table_size


@inline
def _harmonics(offset: Lanes, k: float, count: int, even: bool, table: Any, stride: int, sloped: bool) -> None:
    """sin nθ, or cos nθ if `even`, for n < count, with θ = k offset + π/2. If `sloped`, each one's slope follows it.

    They are made in pairs, so the table needs room for one more. sin 0θ is left out.
    """
    one = spread(1.0)
    if even:
        table[0], table[1] = one, spread(0.0)
    if count == 1:
        return
    angle = _clamp(k * offset, -WIDEST_ANGLE, WIDEST_ANGLE)
    sin, cos = cosine(angle), -angle * sinc(angle)
    # Both obey f_{n+1} = 2 cos θ f_n − f_{n−1}.
    twice = cos + cos
    first, second = (cos, twice * cos - one) if even else (sin, twice * sin)
    first_slope, second_slope = (-k * sin, -k * sin * twice) if even else (k * cos, k * cos * twice - k)
    table[stride], table[2 * stride] = first, second
    if sloped:
        table[stride + 1], table[2 * stride + 1] = first_slope, second_slope + second_slope
    n = 3
    while n < count:
        first = twice * second - first
        second = twice * first - second
        table[n * stride], table[(n + 1) * stride] = first, second
        if sloped:
            first_slope = twice * second_slope - first_slope
            second_slope = twice * first_slope - second_slope
            table[n * stride + 1], table[(n + 1) * stride + 1] = n * first_slope, (n + 1) * second_slope
        n += 2


@inline
def _disc(fields: FieldArrays, component: Any, u: Any, v: Any, x: Lanes, y: Lanes, sloped: bool) -> None:
    """U = 1, Re w, Im w, Re w², … with w = (x + iy)/R, and polynomials V in s = |w|²."""
    scale, rules = component.scale_x, fields.recurrences + component.recurrence
    x, y = x * scale, y * scale
    s = x * x + y * y
    if some(s > OVERSHOOT):
        shrink = sqrt(_clamp(OVERSHOOT / s, 0.0, 1.0))
        x, y, s = x * shrink, y * shrink, s * shrink * shrink
    zero, one = spread(0.0), spread(1.0)
    real, imaginary = one, zero
    u[0], u[1], u[2] = one, zero, zero
    for order in range(1, (component.u_count >> 1) + 1):
        pair = u + (6 * order - 3)
        if sloped:
            along, around = order * scale * real, order * scale * imaginary
            pair[1], pair[2], pair[4], pair[5] = along, -around, around, along
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
        pair[0], pair[3] = real, imaginary
    before, now, slope_before, slope = zero, one, zero, zero
    for b in range(component.v_count):
        rule = rules[b]
        if rule.slope == 0.0:
            before, now, slope_before, slope = zero, one, zero, zero
        else:
            linear = rule.slope * s + rule.offset
            slope_before, slope = slope, linear * slope + (rule.slope * now - rule.previous * slope_before)
            before, now = now, linear * now - rule.previous * before
        v[2 * b] = now
        if sloped:
            v[2 * b + 1] = slope


@inline
def _side_of_box(
    block: Block, row: int, centre: float, k: float, count: int, even: bool, table: Any, size: int,
    sloped: bool,
) -> None:  # fmt: skip
    for group in groups(block):
        offset = rows_of(block, group)[row] - centre
        _harmonics(offset, k, count, even, table + group * size, 3 if row == X else 2, sloped)


@inline
def tabulate_across(fields: FieldArrays, block: Block, component: Any, sloped: bool) -> None:
    """Fill a component's tables of U and V; with their derivatives if `sloped`."""
    u, v, _, size = tables_of(fields, component)
    if component.round:
        for group in groups(block):
            rows = rows_of(block, group)
            _disc(
                fields,
                component,
                u + group * size,
                v + group * size,
                rows[X] - component.x,
                rows[Y] - component.y,
                sloped,
            )
    else:
        # In a box, a component is a cosine along its own axis and a sine along the others.
        _side_of_box(block, X, component.x, component.scale_x, component.u_count, component.axis == AX, u, size, sloped)
        _side_of_box(block, Y, component.y, component.scale_y, component.v_count, component.axis == AY, v, size, sloped)


@inline
def add_across(u: Any, in_disc: bool, sums: Sums, value: Lanes, slope: Lanes) -> Sums:
    """Add to Σ U V, Σ V ∂U/∂x, Σ V ∂U/∂y and Σ U V′, for one U and a value and a slope of V."""
    plain, dx, dy, dv = sums
    if in_disc:
        dy += u[2] * value
    return plain + u[0] * value, dx + u[1] * value, dy, dv + u[0] * slope


@inline
def keep_factor(factor: Any, component: Any, in_disc: bool, sums: Sums, rows: Any) -> None:
    """Enter those sums into the table, as the factor of one Z and its gradient. No charge waits for it yet."""
    plain, dx, dy, dv = sums
    if in_disc:  # V depends on s = (ρ/R)²; in a box, on y
        dv *= 2.0 * component.scale_x * component.scale_x
        dx += dv * (rows[X] - component.x)
        dv = dy + dv * (rows[Y] - component.y)
    factor[0], factor[1], factor[2], factor[3] = plain, dx, dv, spread(0.0)


@kernel
def average_box(fields: FieldArrays, block: Block, component: Any) -> None:
    """Turn a box's U V at a point into its mean over a move along the component's axis, centred there."""
    u, v, _, size = tables_of(fields, component)
    along_x = component.axis == AX
    table, stride, count = (u, 3, component.u_count) if along_x else (v, 2, component.v_count)
    for group in groups(block):
        half_angle = 0.5 * (component.scale_x if along_x else component.scale_y) * rows_of(block, group)[MOVE]
        for n in range(1, count):
            table[group * size + n * stride] *= sinc(n * half_angle)


@inline
def _tabulate_at_walls(fields: FieldArrays, component: Any, z: Lanes) -> None:
    """As `tabulate_waves`, where only a part of some top-hat lies between the walls.

    The mean of sin kz over that part, of half length d, is its value in the middle times sin kd / sin k·half.
    """
    first_wall = z < 0.5 * (component.entrance_half - component.exit_half)
    half = where(first_wall, component.entrance_half, component.exit_half)
    # Offsets from z, since in a long cavity z ± half would lose digits of the top-hat's length.
    back, front = _clamp(component.start - z, -half, half), _clamp(component.end - z, -half, half)
    middle = _clamp(z + 0.5 * (back + front), component.start, component.end)
    waves, share = fields.waves, 0.5 * (front - back) / half
    _harmonics(middle, component.scale_z, component.count, False, waves, 2, True)
    waves[0], waves[1] = share * middle - 0.5 * component.end * (front + back) / half, share
    angle = 0.5 * component.scale_z * (front - back)
    before, now, twice = spread(0.0), angle * sinc(angle), 2.0 * cosine(angle)
    for p in range(1, component.count):
        over_sines = fields.wall_factors + (component.cells + 2 * p)
        factor = now * where(first_wall, over_sines[0], over_sines[1])
        waves[2 * p], waves[2 * p + 1] = factor * waves[2 * p], factor * waves[2 * p + 1]
        before, now = now, twice * now - before


@inline
def tabulate_waves(fields: FieldArrays, component: Any, z: Lanes) -> None:
    """Fill `fields.waves` with each Z_p and its slope: Z_0 = z, and the sines that vanish on both walls.

    They keep their values beyond the walls, and are averaged over the macroparticle's top-hat. Away from the
    walls that is a constant factor, which the coefficients hold.
    """
    z = z - component.z
    if some((z < component.start + component.entrance_half) | (z > component.end - component.exit_half)):
        _tabulate_at_walls(fields, component, z)
    else:
        _harmonics(z, component.scale_z, component.count, False, fields.waves, 2, True)
        fields.waves[0], fields.waves[1] = z, spread(1.0)
