"""What the step asks of the fields: potentials, and kicks by their gradients with the deposits that go with them.

All functions work on a block. They see the components that `find_near` has noted, and the amplitudes of the present
epoch. Most of a field's cost lies in its sums across the cavity. They are made once for a *line*, that is for one x
and y, and serve every z on it.
"""

from typing import Any

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, some, spread
from sympim_mpi.kernel.thick.bases import Sums, average_box, tables_of, tabulate_across, tabulate_waves
from sympim_mpi.kernel.thick.block import Block, groups, rows_of
from sympim_mpi.kernel.thick.layout import AX, AZ, CHARGE, MOVE, STATIC, FieldArrays, U, X, Y, Z
from sympim_mpi.kernel.thick.polynomials import polynomials_at, tabulate_terms
from sympim_mpi.kernel.thick.standing import deposit_waves, fold_waves, sum_waves, waves_at

# Gauss's rules of one, two and three points, one after the other, for a move of length 1 about 0.
NODES = (0.0, -(12.0**-0.5), 12.0**-0.5, -(0.15**0.5), 0.0, 0.15**0.5)
WEIGHTS = (1.0, 0.5, 0.5, 5 / 18, 8 / 18, 5 / 18)


@inline
def near(fields: FieldArrays, kind: int) -> range:
    return range(fields.near[2 * kind], fields.near[2 * kind + 1])


@inline
def within(span: Any, z: Lanes) -> Mask:
    return (z >= span.start) & (z < span.end)


@inline
def _meets(block: Block, span: Any, reach: float) -> bool:
    """Whether any particle is in the span, or within that distance of it."""
    for group in groups(block):
        z = rows_of(block, group)[Z]
        if some((z >= span.start - reach) & (z < span.end + reach)):
            return True
    return False


@kernel
def _begin(fields: FieldArrays, block: Block, index: int, average: bool) -> None:
    """Make a component ready for the particles' lines; if `average`, for its mean over their moves."""
    component = fields.components[index]
    tabulate_across(fields, block, component, True)
    if average:
        average_box(fields, block, component)
    if component.standing:
        fold_waves(fields, block, index)
    else:
        tabulate_terms(fields, block, component)


@inline
def _add_gradient(momenta: Any, weight: Lanes, sums: Sums) -> None:
    momenta[0] += weight * sums[1]
    momenta[1] += weight * sums[2]
    momenta[2] += weight * sums[3]


@kernel
def _kick(
    fields: FieldArrays, block: Block, index: int, second: bool, target: int, scale: float, moving: bool, deposit: bool
) -> None:
    """Add a weight times a component's gradient on the line, or that of Ψ if `second`, to three rows.

    The weight is `scale`, times the length of the move if `moving`. If `deposit`, each mode gets the charge times
    that weight times its own share of the component.
    """
    component = fields.components[index]
    _, _, factors, size = tables_of(fields, component)
    first, laid = component.second if second else 0, 1.0 if deposit else 0.0
    if component.standing:
        for group in groups(block):
            rows, of_group = rows_of(block, group), factors + (group * size + 4 * first)
            weight = scale * rows[MOVE] if moving else spread(scale)
            _add_gradient(
                rows + target, weight, waves_at(fields, component, of_group, rows[Z], laid * weight * rows[CHARGE])
            )
    else:
        for group in groups(block):
            rows, of_group = rows_of(block, group), factors + group * size
            weight = scale * rows[MOVE] if moving else spread(scale)
            sums = polynomials_at(fields, index, of_group, first, rows[Z], weight * rows[CHARGE], deposit)
            _add_gradient(rows + target, weight, sums)


@kernel
def _end(fields: FieldArrays, block: Block, index: int) -> None:
    """Deposit what has been laid down on the lines, if that has waited."""
    if fields.components[index].standing:
        deposit_waves(fields, block, index)


@kernel
def _add_value(fields: FieldArrays, block: Block, index: int, target: int, sign: float) -> None:
    """One component of A by itself, for which standing waves need fewer sums. A_z is the slope of Φ."""
    component = fields.components[index]
    if component.standing:
        tabulate_across(fields, block, component, False)
        sum_waves(fields, block, index, target, sign)
        return
    _begin(fields, block, index, False)
    _, _, factors, size = tables_of(fields, component)
    for group in groups(block):
        rows = rows_of(block, group)
        value, _, _, slope = polynomials_at(fields, index, factors + group * size, 0, rows[Z], spread(0.0), False)
        rows[target] += sign * (slope if component.axis == AZ else value)


@kernel
def add_potential_along(fields: FieldArrays, block: Block, axis: int, target: int, sign: float) -> None:
    """Add ± one component of qA/mc = Σ Q_ℓ F_ℓ q/mc to a row; with the solenoid's, but without ∇⊥G."""
    if axis != AZ and fields.constants.solenoid != 0.0:
        for group in groups(block):
            rows = rows_of(block, group)
            rows[target] += sign * fields.constants.solenoid * (-rows[Y] if axis == AX else rows[X])
    for number in near(fields, axis):
        if _meets(block, fields.spans[number], 0.0):
            _add_value(fields, block, fields.spans[number].item, target, sign)


@inline
def add_gradient_of_g(fields: FieldArrays, block: Block, target: int) -> None:
    """Add q∇G/mc = q∇(Φ − Ψ)/mc to three rows."""
    for number in near(fields, AZ):
        index = fields.spans[number].item
        if fields.components[index].second and _meets(block, fields.spans[number], 0.0):
            _begin(fields, block, index, False)
            _kick(fields, block, index, False, target, 1.0, False, False)
            _kick(fields, block, index, True, target, -1.0, False, False)


@inline
def begin_line(fields: FieldArrays, block: Block, reach: float) -> None:
    """Get ready to give Φ and Ψ at the particles' x and y, for a move along z by no more than `reach`."""
    for number in near(fields, AZ):
        index, on_line = fields.spans[number].item, _meets(block, fields.spans[number], reach)
        fields.components[index].on_line = on_line
        if on_line:
            _begin(fields, block, index, False)


@inline
def add_gauge(fields: FieldArrays, block: Block, second: bool, target: int, sign: float, deposit: bool) -> None:
    """Add ±q∇Φ/mc on the line to three rows, or ±q∇Ψ/mc if `second`. If `deposit`, add ±q Σ w Φ_ℓ or Ψ_ℓ to P_ℓ."""
    for number in near(fields, AZ):
        index = fields.spans[number].item
        if fields.components[index].on_line:
            _kick(fields, block, index, second, target, sign, False, deposit)


@inline
def end_line(fields: FieldArrays, block: Block, deposit: bool) -> None:
    for number in near(fields, AZ):
        index = fields.spans[number].item
        if deposit and fields.components[index].on_line:
            _end(fields, block, index)


@inline
def _shift(block: Block, axis: int, share: float) -> None:
    for group in groups(block):
        rows = rows_of(block, group)
        rows[X + axis] += share * rows[MOVE]


@inline
def move_through_potential(fields: FieldArrays, block: Block, axis: int, deposit: bool) -> None:
    """Make the move along x or y, and add the gradient of I = ∫ qA/mc · dl to the momenta along the other two axes.

    If `deposit`, add q Σ w I_ℓ to P_ℓ. A box has the integral in closed form. A disc takes Gauss's rule of two points,
    whose error is (kΔ)⁴/4320, or of three where the step is to be symplectic to round-off.
    """
    reached = -0.5
    for number in near(fields, axis):
        index = fields.spans[number].item
        if _meets(block, fields.spans[number], 0.0):
            nodes = 2 + fields.constants.variational if fields.components[index].round else 1
            for node in range(nodes * (nodes - 1) // 2, nodes * (nodes + 1) // 2):
                _shift(block, axis, NODES[node] - reached)
                reached = NODES[node]
                _begin(fields, block, index, nodes == 1)
                _kick(fields, block, index, False, U, WEIGHTS[node], True, deposit)
                if deposit:
                    _end(fields, block, index)
    _shift(block, axis, 0.5 - reached)
    if fields.constants.solenoid != 0.0:
        for group in groups(block):
            rows = rows_of(block, group)
            rows[U + 1 - axis] += (-fields.constants.solenoid if axis == AX else fields.constants.solenoid) * rows[MOVE]


@inline
def add_static_gradient(fields: FieldArrays, block: Block, scale: float) -> None:
    """Add scale × q∇φ/mc² to the momenta."""
    for number in near(fields, STATIC):
        if _meets(block, fields.spans[number], 0.0):
            _begin(fields, block, fields.spans[number].item, False)
            _kick(fields, block, fields.spans[number].item, False, U, scale, False, False)


@kernel
def deposit_charge(fields: FieldArrays, block: Block) -> None:
    """Lay down ρ_k = q Σ w φ_k. The curl-free modes are standing waves."""
    for number in near(fields, STATIC):
        if _meets(block, fields.spans[number], 0.0):
            component = fields.components[fields.spans[number].item]
            tabulate_across(fields, block, component, False)
            _, _, factors, size = tables_of(fields, component)
            for group in groups(block):
                rows = rows_of(block, group)
                tabulate_waves(fields, component, rows[Z])
                for p in range(2 * component.bands):
                    factors[group * size + 4 * p + 3] = rows[CHARGE] * fields.waves[2 * p]
            _end(fields, block, fields.spans[number].item)
