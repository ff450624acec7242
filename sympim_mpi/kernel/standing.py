"""Fields between flat walls: a few waves along z, each with a factor that is a long sum across the cavity.

The sums are made once for a line along z, and the charge that is laid down on that line is deposited together.
Coefficients stand in pairs, of an even p and the next, which share each load of U and V.
"""

from typing import Any

from sympim_mpi.kernel.bases import Sums, add_across, keep_factor, tables_of, tabulate_waves
from sympim_mpi.kernel.cells import open_cell
from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, add_product, spread
from sympim_mpi.kernel.layout import Arrays


@inline
def sum_waves(m: Arrays, index: int, slopes: bool) -> Lanes:
    """Σ c_pab Z_p U_a V_b from the tables; with the slopes of the Z_p if `slopes`."""
    component = m.components[index]
    c, bands, waves = m.coefficients + open_cell(m, index, 0), m.bands + component.rows, m.waves + int(slopes)
    us, vs, _ = tables_of(m, component)
    result = spread(0.0)
    for band in range((component.count + 1) >> 1):
        even = odd = spread(0.0)
        for r in range(bands[band], bands[band + 1]):
            row = m.rows[r]
            u, v, count = us[3 * row.u], vs + 2 * row.v, 2 * row.count
            first, second = c[0] * v[0], c[1] * v[0]
            for b in range(2, count, 2):
                first += c[b] * v[b]
                second += c[b + 1] * v[b]
            c = c + count
            even += u * first
            odd += u * second
        result += waves[4 * band] * even + waves[4 * band + 2] * odd
    return result


@inline
def _fold(m: Arrays, component: Any, c: Any, in_disc: bool, x: Lanes, y: Lanes) -> None:
    bands, zero = m.bands + component.rows, spread(0.0)
    us, vs, factors = tables_of(m, component)
    for band in range(component.bands):
        even = odd = zero, zero, zero, zero
        for r in range(bands[band], bands[band + 1]):
            row = m.rows[r]
            u, v, count = us + 3 * row.u, vs + 2 * row.v, 2 * row.count
            first, second, first_slope, second_slope = c[0] * v[0], c[1] * v[0], c[0] * v[1], c[1] * v[1]
            for b in range(2, count, 2):
                first += c[b] * v[b]
                second += c[b + 1] * v[b]
                first_slope += c[b] * v[b + 1]
                second_slope += c[b + 1] * v[b + 1]
            c = c + count
            even = add_across(u, in_disc, even, first, first_slope)
            odd = add_across(u, in_disc, odd, second, second_slope)
        pair = factors + 8 * band
        keep_factor(pair, component, in_disc, even, x, y)
        keep_factor(pair + 4, component, in_disc, odd, x, y)
        pair[3], pair[7] = zero, zero


@inline
def fold_waves(m: Arrays, index: int, x: Lanes, y: Lanes) -> None:
    """For each p, Σ c_pab U_a V_b from the tables, and its gradient. No charge waits yet."""
    component, c = m.components[index], m.coefficients + open_cell(m, index, 0)
    if component.round:  # so that each kind of cross-section gets its own machine code
        _fold(m, component, c, True, x, y)
    else:
        _fold(m, component, c, False, x, y)


@inline
def waves_at(m: Arrays, component: Any, first: int, z: Lanes, charge: Lanes) -> Sums:
    """The value and the gradient on the line, of the waves that start at `first`. The charge is laid down there."""
    tabulate_waves(m, component, z)
    factor, wave = tables_of(m, component)[2] + 4 * first, m.waves
    value = dx = dy = dz = spread(0.0)
    for _ in range(component.count):
        value += factor[0] * wave[0]
        dx += factor[1] * wave[0]
        dy += factor[2] * wave[0]
        dz += factor[0] * wave[1]
        factor[3] += charge * wave[0]
        factor, wave = factor + 4, wave + 2
    return value, dx, dy, dz


@inline
def deposit_waves(m: Arrays, index: int) -> None:
    """Add the charge that waits for each Z_p, times U_a V_b, to the deposits."""
    component = m.components[index]
    sums, bands = m.deposits + open_cell(m, index, 0), m.bands + component.rows
    us, vs, factors = tables_of(m, component)
    for band in range(component.bands):
        even, odd = factors[8 * band + 3], factors[8 * band + 7]
        for r in range(bands[band], bands[band + 1]):
            row = m.rows[r]
            u, v, count = us[3 * row.u], vs + 2 * row.v, 2 * row.count
            first, second = even * u, odd * u
            for b in range(0, count, 2):
                across = v[b]
                sums[b] = add_product(sums[b], first, across)
                sums[b + 1] = add_product(sums[b + 1], second, across)
            sums = sums + count
