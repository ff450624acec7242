"""Fields between flat walls: a few waves along z, each with a factor that is a long sum across the cavity.

The sums are made once for a line along z, and the charge that is laid down on that line is deposited together.
Coefficients stand in pairs, of an even p and the next, which share each load of U and V. Each sum is compiled twice,
the second time for a field that has only one wave and so no pair.
"""

from typing import Any

from sympim_mpi.kernel.bases import Sums, add_across, keep_factor, tables_of, tabulate_waves
from sympim_mpi.kernel.block import Block, groups, rows_of
from sympim_mpi.kernel.cells import open_cell
from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, add_product, spread
from sympim_mpi.kernel.field_layout import AZ, Z
from sympim_mpi.kernel.layout import Arrays


@inline
def _is_paired(component: Any) -> bool:
    return bool(component.count + component.second > 1)


@inline
def _sum(m: Arrays, block: Block, component: Any, coefficients: Any, target: int, sign: float, paired: bool) -> None:
    bands, waves = m.bands + component.rows, m.waves + int(component.axis == AZ)
    us, vs, _, size = tables_of(m, component)
    for group in groups(block):
        rows, c, result = rows_of(block, group), coefficients, spread(0.0)
        tabulate_waves(m, component, rows[Z])
        for band in range((component.count + 1) >> 1 if paired else 1):
            even = odd = spread(0.0)
            for r in range(bands[band], bands[band + 1]):
                row = m.rows[r]
                u, v, count = us[3 * row.u], vs + 2 * row.v, row.count
                first, second = c[0] * v[0], c[1] * v[0]
                while count > 1:
                    c, v, count = c + 2, v + 2, count - 1
                    first += c[0] * v[0]
                    second += c[1] * v[0]
                c = c + 2
                even += u * first
                odd += u * second
            result += waves[4 * band] * even
            if paired:
                result += waves[4 * band + 2] * odd
        rows[target] += sign * result
        us, vs = us + size, vs + size


@inline
def sum_waves(m: Arrays, block: Block, index: int, target: int, sign: float) -> None:
    """Add ±Σ c_pab Z_p U_a V_b to a row, from the tables of U and V. A_z takes the slopes of the Z_p."""
    component, c = m.components[index], m.coefficients + open_cell(m, index, 0)
    if _is_paired(component):
        _sum(m, block, component, c, target, sign, True)
    else:
        _sum(m, block, component, c, target, sign, False)


@inline
def _fold(m: Arrays, block: Block, component: Any, coefficients: Any, in_disc: bool, paired: bool) -> None:
    bands, zero = m.bands + component.rows, spread(0.0)
    us, vs, factors, size = tables_of(m, component)
    for group in groups(block):
        c = coefficients
        for band in range(component.bands if paired else 1):
            even = odd = zero, zero, zero, zero
            for r in range(bands[band], bands[band + 1]):
                row = m.rows[r]
                u, v, count = us + 3 * row.u, vs + 2 * row.v, row.count
                first, second, first_slope, second_slope = c[0] * v[0], c[1] * v[0], c[0] * v[1], c[1] * v[1]
                while count > 1:
                    c, v, count = c + 2, v + 2, count - 1
                    first += c[0] * v[0]
                    second += c[1] * v[0]
                    first_slope += c[0] * v[1]
                    second_slope += c[1] * v[1]
                c = c + 2
                even = add_across(u, in_disc, even, first, first_slope)
                odd = add_across(u, in_disc, odd, second, second_slope)
            keep_factor(factors + 8 * band, component, in_disc, even, rows_of(block, group))
            if paired:
                keep_factor(factors + (8 * band + 4), component, in_disc, odd, rows_of(block, group))
        us, vs, factors = us + size, vs + size, factors + size


@inline
def fold_waves(m: Arrays, block: Block, index: int) -> None:
    """For each p, Σ c_pab U_a V_b from the tables, and its gradient."""
    component, c = m.components[index], m.coefficients + open_cell(m, index, 0)
    if _is_paired(component) and component.round:
        _fold(m, block, component, c, True, True)
    elif _is_paired(component):
        _fold(m, block, component, c, False, True)
    else:
        _fold(m, block, component, c, component.round != 0, False)


@inline
def waves_at(m: Arrays, component: Any, factor: Any, z: Lanes, charge: Lanes) -> Sums:
    """The value and the gradient on the line, of the waves with those factors. The charge is laid down there."""
    tabulate_waves(m, component, z)
    wave, count = m.waves, component.count
    value = dx = dy = dz = spread(0.0)
    while True:
        value += factor[0] * wave[0]
        dx += factor[1] * wave[0]
        dy += factor[2] * wave[0]
        dz += factor[0] * wave[1]
        factor[3] += charge * wave[0]
        factor, wave, count = factor + 4, wave + 2, count - 1
        if count == 0:
            return value, dx, dy, dz


@inline
def _deposit(m: Arrays, block: Block, component: Any, deposits: Any, paired: bool) -> None:
    bands = m.bands + component.rows
    us, vs, factors, size = tables_of(m, component)
    for _ in groups(block):
        sums = deposits
        for band in range(component.bands if paired else 1):
            even, odd = factors[8 * band + 3], factors[8 * band + 7]
            for r in range(bands[band], bands[band + 1]):
                row = m.rows[r]
                u, v, count = us[3 * row.u], vs + 2 * row.v, row.count
                first, second = even * u, odd * u
                while True:
                    across = v[0]
                    sums[0] = add_product(sums[0], first, across)
                    if paired:
                        sums[1] = add_product(sums[1], second, across)
                    sums, v, count = sums + 2, v + 2, count - 1
                    if count == 0:
                        break
        us, vs, factors = us + size, vs + size, factors + size


@inline
def deposit_waves(m: Arrays, block: Block, index: int) -> None:
    """Add the charge that waits for each Z_p, times U_a V_b, to the deposits."""
    component, deposits = m.components[index], m.deposits + open_cell(m, index, 0)
    if _is_paired(component):
        _deposit(m, block, component, deposits, True)
    else:
        _deposit(m, block, component, deposits, False)
