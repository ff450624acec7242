"""What the step asks of the fields: the potential at a point, and integrals along a segment.

All functions see the cells that `find_near` has noted, and the amplitudes of the present epoch.
"""

from typing import Any

from sympim_mpi.kernel.bases import average_box, integral_scale, tabulate_across, tabulate_integrals, tabulate_values
from sympim_mpi.kernel.cells import deposit, fold, gather, open_cell
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, clamp, some, spread, where
from sympim_mpi.kernel.field_layout import AX, AY, AZ, PHI
from sympim_mpi.kernel.layout import Arrays

# Gauss's rules of one, two and three points, one after the other, for a segment of length 1 about 0.
NODES = (0.0, -(12.0**-0.5), 12.0**-0.5, -(0.15**0.5), 0.0, 0.15**0.5)
WEIGHTS = (1.0, 0.5, 0.5, 5 / 18, 8 / 18, 5 / 18)


@inline
def near(m: Arrays, kind: int) -> range:
    return range(m.near[2 * kind], m.near[2 * kind + 1])


@inline
def within(span: Any, z: Lanes) -> Mask:
    return (z >= span.start) & (z < span.end)


@inline
def _tabulate(m: Arrays, index: int, x: Lanes, y: Lanes, z: Lanes) -> Any:
    cell, span = open_cell(m, index), m.spans[index]
    across = m.cross_sections[cell.cross_section]
    tabulate_across(m, across, x, y, False)
    tabulate_values(m, cell, clamp(z, span.start, span.end), across.axis == AZ, m.z, m.z_other, False)
    return cell


@kernel
def potential(m: Arrays, axis: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """One component of qA/mc = Σ Q_ℓ F_ℓ q/mc, with the solenoid's."""
    result = spread(0.0) if axis == AZ else m.setup.solenoid * (-y if axis == AX else x)
    for index in near(m, axis):
        inside = within(m.spans[index], z)
        if some(inside):
            result += where(inside, gather(m, _tabulate(m, index, x, y, z)), 0.0)
    return result


@kernel
def deposit_charge(m: Arrays, x: Lanes, y: Lanes, z: Lanes, charge: Lanes) -> None:
    """Lay down ρ_k = q Σ w φ_k."""
    for index in near(m, PHI):
        inside = within(m.spans[index], z)
        if some(inside):
            deposit(m, _tabulate(m, index, x, y, z), m.z, where(inside, charge, 0.0))


@inline
def _fold(m: Arrays, cell: Any, x: Lanes, y: Lanes, length: Lanes, average: bool) -> None:
    across = m.cross_sections[cell.cross_section]
    tabulate_across(m, across, x, y, True)
    if average:
        average_box(m, across, length)
    if average and across.axis == AY:  # a kick along the segment's own axis is never asked for
        fold(m, cell, across, x, y, False)
    else:
        fold(m, cell, across, x, y, True)


@inline
def _prepare_segment(m: Arrays, index: int, x: Lanes, y: Lanes, z: Lanes) -> Any:
    cell, span = open_cell(m, index), m.spans[index]
    if m.work.folded != index:
        m.work.folded = index
        _fold(m, cell, x, y, z, False)
        tabulate_integrals(m, cell, clamp(z, span.start, span.end), m.z, m.z_other)
    return cell


@inline
def begin_segment(m: Arrays, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """qA_z/mc at the start of a segment along z. It keeps its sums over the modes for `integrate_along`."""
    m.work.folded = -1
    result = spread(0.0)
    for index in near(m, AZ):
        inside = within(m.spans[index], z)
        if some(inside):
            value = spread(0.0)
            for p in range(_prepare_segment(m, index, x, y, z).z_count):
                value += m.folded[p] * m.z[p]
            result += where(inside, value, 0.0)
    return result


@inline
def integrate_along(
    m: Arrays, x: Lanes, y: Lanes, z: Lanes, end: Lanes, charge: Lanes, final: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """∂I/∂x and ∂I/∂y for I = ∫ qA_z/mc dz from z to `end`, and qA_z/mc there. If `final`, deposits too."""
    dx = dy = result = spread(0.0)
    for index in near(m, AZ):
        span = m.spans[index]
        if not some(((z >= span.start) | (end >= span.start)) & ((z < span.end) | (end < span.end))):
            continue
        cell = _prepare_segment(m, index, x, y, z)
        tabulate_integrals(m, cell, clamp(end, span.start, span.end), m.z_end, m.z_end_other)
        value = spread(0.0)
        for p in range(cell.z_count):
            integral = (m.z_end_other[p] - m.z_other[p]) * integral_scale(cell, p)
            m.z_end_other[p] = integral
            dx += m.folded_dx[p] * integral
            dy += m.folded_dy[p] * integral
            value += m.folded[p] * m.z_end[p]
        result += where(within(span, end), value, 0.0)
        if final:
            deposit(m, cell, m.z_end_other, charge)
    return dx, dy, result


@kernel
def mean_gradient(
    m: Arrays, kind: int, x: Lanes, y: Lanes, z: Lanes, length: Lanes, charge: Lanes, final: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """The gradient of qA_x/mc or qA_y/mc across a segment along its own axis, centred on the point, as a mean
    over that segment; or the gradient of qφ/mc² at the point. If `final`, deposits the segment's current.

    A box has the mean in closed form. A disc takes Gauss's rule of two points, whose error is (kΔ)⁴/4320,
    or of three where the step is to be symplectic to round-off.
    """
    dx = spread(m.setup.solenoid if kind == AY else 0.0)
    dy = spread(-m.setup.solenoid if kind == AX else 0.0)
    dz = spread(0.0)
    for index in near(m, kind):
        span = m.spans[index]
        inside = within(span, z)
        if not some(inside):
            continue
        cell = open_cell(m, index)
        tabulate_values(m, cell, clamp(z, span.start, span.end), False, m.z, m.z_other, True)
        nodes = 2 + m.setup.variational if kind != PHI and m.cross_sections[cell.cross_section].round else 1
        for node in range(nodes * (nodes - 1) // 2, nodes * (nodes + 1) // 2):
            shift, share = length * NODES[node], where(inside, WEIGHTS[node], 0.0)
            node_x, node_y = (x + shift, y) if kind == AX else (x, y + shift)
            _fold(m, cell, node_x, node_y, length, kind != PHI and nodes == 1)
            for p in range(cell.z_count):
                weight = share * m.z[p]
                dx += m.folded_dx[p] * weight
                dy += m.folded_dy[p] * weight
                dz += m.folded[p] * (share * m.z_other[p])
            if final:
                deposit(m, cell, m.z, share * charge * length)
    return dx, dy, dz
