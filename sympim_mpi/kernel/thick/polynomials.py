"""Fields that are series about the axis: a few terms U V, each times a polynomial in each cell along z."""

from math import inf
from typing import Any

from sympim_mpi.kernel.compiler.jit import inline
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, add_product, lowest, smaller, some, spread, where
from sympim_mpi.kernel.thick.bases import Sums, add_across, keep_factor, tables_of
from sympim_mpi.kernel.thick.block import Block, groups, rows_of
from sympim_mpi.kernel.thick.cells import open_cell
from sympim_mpi.kernel.thick.layout import POWERS, FieldArrays


@inline
def tabulate_terms(fields: FieldArrays, block: Block, component: Any) -> None:
    """Each term's U V and its gradient, from the tables."""
    us, vs, factors, size = tables_of(fields, component)
    terms, in_disc, zero = fields.rows + component.rows, component.round != 0, spread(0.0)
    for group in groups(block):
        for term in range(component.count):
            v = vs + 2 * terms[term].v
            sums = add_across(us + 3 * terms[term].u, in_disc, (zero, zero, zero, zero), v[0], v[1])
            keep_factor(factors + 4 * term, component, in_disc, sums, rows_of(block, group))
        us, vs, factors = us + size, vs + size, factors + size


@inline
def _polynomial(c: Any, t: Lanes) -> tuple[Lanes, Lanes]:
    """Its value and its slope, by Horner's rule for POWERS coefficients."""
    value = c[7] * t + c[6]
    value, slope = value * t + c[5], c[7] * t + value
    value, slope = value * t + c[4], slope * t + value
    value, slope = value * t + c[3], slope * t + value
    value, slope = value * t + c[2], slope * t + value
    value, slope = value * t + c[1], slope * t + value
    return value * t + c[0], slope * t + value


@inline
def _gather(c: Any, factor: Any, count: int, t: Lanes) -> Sums:
    value = dx = dy = dt = spread(0.0)
    for _ in range(count):
        along, slope = _polynomial(c, t)
        value += factor[0] * along
        dx += factor[1] * along
        dy += factor[2] * along
        dt += factor[0] * slope
        c, factor = c + POWERS, factor + 4
    return value, dx, dy, dt


@inline
def _deposit(sums: Any, factor: Any, count: int, t: Lanes, charge: Lanes) -> None:
    square = t * t
    q0, q1 = charge, charge * t
    q2, q3 = q0 * square, q1 * square
    fourth = square * square
    for _ in range(count):
        low = factor[0]
        high = low * fourth
        sums[0], sums[1] = add_product(sums[0], low, q0), add_product(sums[1], low, q1)
        sums[2], sums[3] = add_product(sums[2], low, q2), add_product(sums[3], low, q3)
        sums[4], sums[5] = add_product(sums[4], high, q0), add_product(sums[5], high, q1)
        sums[6], sums[7] = add_product(sums[6], high, q2), add_product(sums[7], high, q3)
        sums, factor = sums + POWERS, factor + 4


@inline
def _find_cell(fields: FieldArrays, component: Any, z: float) -> int:
    """It is mostly the same as last time, so the processor can go on with that one before it knows."""
    cells, number = fields.cells + component.cells, int(component.latest_cell)
    if cells[number].end <= z or (number > 0 and z < cells[number - 1].end):
        number = fields.bins[component.bins + int((z - component.start) * component.scale_z)]
        while cells[number].end <= z:
            number += 1
        component.latest_cell = number
    return number


@inline
def polynomials_at(
    fields: FieldArrays, index: int, factors: Any, first: int, z: Lanes, charge: Lanes, deposit: bool
) -> Sums:
    """The value and the gradient on the line, of the terms that start at `first`. The charge is deposited there.

    Before the first cell they are zero, and beyond the last they keep their values. Only the cells that hold a
    particle are visited, in order of z.
    """
    component = fields.components[index]
    count, cells = component.count, fields.cells + component.cells
    z = z - component.z
    # A particle that has been served waits at infinity, which is faster to keep than a mask.
    waiting = where(z >= component.start, smaller(z, component.end), inf)
    value = dx = dy = dz = spread(0.0)
    while some(waiting < inf):
        number = _find_cell(fields, component, lowest(waiting))
        cell, start = cells[number], open_cell(fields, index, number) + POWERS * first
        t = where(waiting < cell.end, (waiting - cell.centre) * cell.scale, 0.0)
        sums = _gather(fields.coefficients + start, factors, count, t)
        inside: Mask = waiting < cell.end
        value, dx, dy = where(inside, sums[0], value), where(inside, sums[1], dx), where(inside, sums[2], dy)
        dz, laid = where(inside, sums[3] * cell.scale, dz), where(inside, charge, 0.0)
        waiting = where(inside, inf, waiting)
        if deposit:
            _deposit(fields.deposits + start, factors, count, t, laid)
    return value, dx, dy, where(z < component.end, dz, 0.0)
