"""Fields between flat walls: a few waves along z, each with a factor that is a long sum across the cavity.

The sums are made once for a line along z, and the charge that is laid down on that line is deposited together.
Coefficients stand in pairs, of an even p and the next, which share each load of U and V. Such a pair is a
band. Each band's sum is compiled twice, the second time for the last of an odd number of waves, which has no partner.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, add_product, spread
from sympim_mpi.kernel.thick.bases import Sums, add_across, keep_factor, tables_of, tabulate_waves
from sympim_mpi.kernel.thick.block import Block, groups, rows_of
from sympim_mpi.kernel.thick.cells import open_cell
from sympim_mpi.kernel.thick.layout import AZ, FieldArrays, Z


@inline
def _is_paired(component: Any, band: int) -> bool:
    return bool((2 * band + 1 != component.count) & (2 * band + 1 != component.second + component.count))


@inline
def _rows_of_band(fields: FieldArrays, component: Any, band: int) -> range:
    return range(fields.bands[component.rows + band], fields.bands[component.rows + band + 1])


@inline
def _sum_band(
    fields: FieldArrays, band: range, c: Any, us: Any, vs: Any, waves: Any, paired: bool
) -> tuple[Lanes, Any]:
    """Also returns where the next band's coefficients start."""
    even = odd = spread(0.0)
    for r in band:
        row = fields.rows[r]
        u, v, count = us[3 * row.u], vs + 2 * row.v, row.count
        first, second = c[0] * v[0], c[1] * v[0]
        while count > 1:
            c, v, count = c + 2, v + 2, count - 1
            first += c[0] * v[0]
            second += c[1] * v[0]
        c = c + 2
        even += u * first
        odd += u * second
    return waves[0] * even + waves[2] * odd if paired else waves[0] * even, c


@inline
def sum_waves(fields: FieldArrays, block: Block, index: int, target: int, sign: float) -> None:
    """Add ±Σ c_pab Z_p U_a V_b to a row, from the tables of U and V. A_z takes the slopes of the Z_p."""
    component, coefficients = fields.components[index], fields.coefficients + open_cell(fields, index, 0)
    waves, (us, vs, _, size) = fields.waves + int(component.axis == AZ), tables_of(fields, component)
    for group in groups(block):
        rows, c, result = rows_of(block, group), coefficients, spread(0.0)
        tabulate_waves(fields, component, rows[Z])
        for band in range((component.count + 1) >> 1):
            if _is_paired(component, band):
                part, c = _sum_band(fields, _rows_of_band(fields, component, band), c, us, vs, waves + 4 * band, True)
            else:
                part, c = _sum_band(fields, _rows_of_band(fields, component, band), c, us, vs, waves + 4 * band, False)
            result += part
        rows[target] += sign * result
        us, vs = us + size, vs + size


@inline
def _fold_band(fields: FieldArrays, band: range, c: Any, us: Any, vs: Any, in_disc: bool) -> tuple[Sums, Sums, Any]:
    """The sums of its even wave and of its odd one, and where the next band's coefficients start."""
    zero = spread(0.0)
    even = odd = zero, zero, zero, zero
    for r in band:
        row = fields.rows[r]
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
    return even, odd, c


@inline
def _fold(fields: FieldArrays, block: Block, component: Any, coefficients: Any, in_disc: bool) -> None:
    us, vs, factors, size = tables_of(fields, component)
    for group in groups(block):
        c, rows = coefficients, rows_of(block, group)
        for band in range(component.bands):
            if _is_paired(component, band):
                even, odd, c = _fold_band(fields, _rows_of_band(fields, component, band), c, us, vs, in_disc)
                keep_factor(factors + (8 * band + 4), component, in_disc, odd, rows)
            else:
                even, _, c = _fold_band(fields, _rows_of_band(fields, component, band), c, us, vs, in_disc)
            keep_factor(factors + 8 * band, component, in_disc, even, rows)
        us, vs, factors = us + size, vs + size, factors + size


@inline
def fold_waves(fields: FieldArrays, block: Block, index: int) -> None:
    """For each p, Σ c_pab U_a V_b from the tables, and its gradient."""
    component, c = fields.components[index], fields.coefficients + open_cell(fields, index, 0)
    if component.round:
        _fold(fields, block, component, c, True)
    else:
        _fold(fields, block, component, c, False)


@inline
def waves_at(fields: FieldArrays, component: Any, factor: Any, z: Lanes, charge: Lanes) -> Sums:
    """The value and the gradient on the line, of the waves with those factors. The charge is laid down there."""
    tabulate_waves(fields, component, z)
    wave, count = fields.waves, component.count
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
def _deposit_band(fields: FieldArrays, band: range, sums: Any, us: Any, vs: Any, factors: Any, paired: bool) -> Any:
    """Returns where the next band's deposits start."""
    even, odd = factors[3], factors[7]
    for r in band:
        row = fields.rows[r]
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
    return sums


@inline
def deposit_waves(fields: FieldArrays, block: Block, index: int) -> None:
    """Add the charge that waits for each Z_p, times U_a V_b, to the deposits."""
    component, deposits = fields.components[index], fields.deposits + open_cell(fields, index, 0)
    us, vs, factors, size = tables_of(fields, component)
    for _ in groups(block):
        sums = deposits
        for band in range(component.bands):
            if _is_paired(component, band):
                sums = _deposit_band(
                    fields, _rows_of_band(fields, component, band), sums, us, vs, factors + 8 * band, True
                )
            else:
                sums = _deposit_band(
                    fields, _rows_of_band(fields, component, band), sums, us, vs, factors + 8 * band, False
                )
        us, vs, factors = us + size, vs + size, factors + size
