"""Between modes and particles: modes are summed on a cell's coefficients, and deposits go back the same way.

Coefficients stand in pairs, of an even p and the next, which share each load of U and V.
"""

from typing import Any, TypeAlias

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, add_product, no_sums, spread, total
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.field_layout import WIDTH
from sympim_mpi.kernel.layout import MESSAGE_HEAD, Arrays
from sympim_mpi.kernel.modes import bring_up_to_date

Gradient: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


@kernel
def _project(m: Arrays, index: int) -> None:
    cell = m.cells[index]
    cavity = m.cavities[cell.cavity]
    cell.epoch = m.work.epoch
    m.opened[m.work.opened] = index
    m.work.opened += 1
    bring_up_to_date(m, cavity)
    coefficients, deposits = m.coefficients + cell.coefficients, m.deposits + cell.coefficients
    values, starts, slots = m.entry_values + cell.values, m.entry_starts + cell.entries, m.entry_slots
    for slot in range(cell.size):
        coefficients[slot] = 0.0
        deposits[slot] = no_sums()
    for n, first in enumerate(range(cavity.first_mode, cavity.last_mode, WIDTH)):
        strengths = as_lanes(m.strengths + first)[0]
        for entry in range(starts[n], starts[n + 1]):
            coefficients[slots[entry]] += total(strengths * values[entry])


@inline
def open_cell(m: Arrays, index: int) -> Any:
    """The cell, with the coefficients of this epoch."""
    if m.cells[index].epoch != m.work.epoch:
        _project(m, index)
    return m.cells[index]


@inline
def collect_kicks(m: Arrays) -> None:
    """Put this rank's ΔP = q Σ w ∫F into the step's message, and flag the cavities that it is in."""
    for opened in range(m.work.opened):
        cell = m.cells[m.opened[opened]]
        cavity = m.cavities[cell.cavity]
        m.message[MESSAGE_HEAD + cell.cavity] = 1.0
        values, starts = m.entry_values + cell.values, m.entry_starts + cell.entries
        deposits = m.deposits + cell.coefficients
        for n, first in enumerate(range(cavity.first_mode, cavity.last_mode, WIDTH)):
            kicks = as_lanes(m.message + (MESSAGE_HEAD + m.setup.cavities + first))
            kick = kicks[0]
            for entry in range(starts[n], starts[n + 1]):
                kick += values[entry] * total(deposits[m.entry_slots[entry]])
            kicks[0] = kick


@inline
def gather(m: Arrays, cell: Any) -> Lanes:
    """Σ c_pab Z_p U_a V_b from the tables."""
    c, bands = m.coefficients + cell.coefficients, m.bands + cell.bands
    result = spread(0.0)
    for band in range((cell.z_count + 1) >> 1):
        even = odd = spread(0.0)
        for r in range(bands[band], bands[band + 1]):
            row = m.rows[r]
            v = m.v + row.v
            first, second = c[0] * v[0], c[1] * v[0]
            for b in range(1, row.count):
                first += c[2 * b] * v[b]
                second += c[2 * b + 1] * v[b]
            c = c + 2 * row.count
            even += m.u[row.u] * first
            odd += m.u[row.u] * second
        result += m.z[2 * band] * even + m.z[2 * band + 1] * odd
    return result


@inline
def _add_row(m: Arrays, u: int, in_disc: bool, sums: Gradient, value: Lanes, slope: Lanes) -> Gradient:
    """The row's share of Σ U V, Σ V ∂U/∂x, Σ V ∂U/∂y and Σ U V′."""
    plain, dx, dy, dv = sums
    if in_disc:
        dy += m.u_dy[u] * value
    return plain + m.u[u] * value, dx + m.u_dx[u] * value, dy, dv + m.u[u] * slope


@inline
def _keep(m: Arrays, p: int, across: Any, sums: Gradient, x: Lanes, y: Lanes) -> None:
    plain, dx, dy, dv = sums
    if across.round:  # V depends on s = (ρ/R)²; in a box, on y
        dv *= 2.0 * across.scale_x * across.scale_x
        dx += dv * (x - across.x)
        dv = dy + dv * (y - across.y)
    m.folded[p], m.folded_dx[p], m.folded_dy[p] = plain, dx, dv


@inline
def fold(m: Arrays, cell: Any, across: Any, x: Lanes, y: Lanes, sloped: bool) -> None:
    """For each p, Σ c_pab U_a V_b from the tables, and its gradient; without the part from V′ unless `sloped`."""
    c, bands, in_disc = m.coefficients + cell.coefficients, m.bands + cell.bands, across.round != 0
    zero = spread(0.0)
    for band in range((cell.z_count + 1) >> 1):
        even = odd = zero, zero, zero, zero
        for r in range(bands[band], bands[band + 1]):
            row = m.rows[r]
            v, v_slope = m.v + row.v, m.v_slope + row.v
            first, second = c[0] * v[0], c[1] * v[0]
            first_slope, second_slope = (c[0] * v_slope[0], c[1] * v_slope[0]) if sloped else (zero, zero)
            for b in range(1, row.count):
                first += c[2 * b] * v[b]
                second += c[2 * b + 1] * v[b]
                if sloped:
                    first_slope += c[2 * b] * v_slope[b]
                    second_slope += c[2 * b + 1] * v_slope[b]
            c = c + 2 * row.count
            even = _add_row(m, row.u, in_disc, even, first, first_slope)
            odd = _add_row(m, row.u, in_disc, odd, second, second_slope)
        _keep(m, 2 * band, across, even, x, y)
        _keep(m, 2 * band + 1, across, odd, x, y)


@inline
def deposit(m: Arrays, cell: Any, along: Any, charge: Lanes) -> None:
    """Add charge × along[p] U_a V_b to the cell's deposits."""
    sums, bands = m.deposits + cell.coefficients, m.bands + cell.bands
    for band in range((cell.z_count + 1) >> 1):
        even, odd = charge * along[2 * band], charge * along[2 * band + 1]
        for r in range(bands[band], bands[band + 1]):
            row = m.rows[r]
            v, count = m.v + row.v, row.count
            first, second = even * m.u[row.u], odd * m.u[row.u]
            for b in range(count):
                across = v[b]
                sums[2 * b] = add_product(sums[2 * b], first, across)
                sums[2 * b + 1] = add_product(sums[2 * b + 1], second, across)
            sums = sums + 2 * count
