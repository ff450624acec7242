"""What the step asks of the fields: potentials and their gradients at a point, with the deposits that go with them.

All functions see the components that `find_near` has noted, and the amplitudes of the present epoch. Most of a
field's cost lies in its sums across the cavity. They are made once for a *line*, that is for one x and y, and
serve every z on it.
"""

from typing import Any, TypeAlias

from sympim_mpi.kernel.bases import Sums, average_box, tables_of, tabulate_across, tabulate_waves
from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, Mask, some, spread, where
from sympim_mpi.kernel.field_layout import AX, AY, AZ, PHI
from sympim_mpi.kernel.layout import Arrays
from sympim_mpi.kernel.polynomials import polynomials_at, tabulate_terms
from sympim_mpi.kernel.standing import deposit_waves, fold_waves, sum_waves, waves_at

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]

# Gauss's rules of one, two and three points, one after the other, for a segment of length 1 about 0.
NODES = (0.0, -(12.0**-0.5), 12.0**-0.5, -(0.15**0.5), 0.0, 0.15**0.5)
WEIGHTS = (1.0, 0.5, 0.5, 5 / 18, 8 / 18, 5 / 18)


@inline
def near(m: Arrays, kind: int) -> range:
    return range(m.near[2 * kind], m.near[2 * kind + 1])


@inline
def within(span: Any, z: Lanes) -> Mask:
    return (z >= span.start) & (z < span.end)


@kernel
def _begin(m: Arrays, index: int, x: Lanes, y: Lanes, length: Lanes, average: bool) -> None:
    """Make a component ready for a line; if `average`, for its mean over that length of its own axis."""
    component = m.components[index]
    tabulate_across(m, component, x, y, True)
    if average:
        average_box(m, component, length)
    if component.standing:
        fold_waves(m, index, x, y)
    else:
        tabulate_terms(m, component, x, y)


@kernel
def _polynomials_at(m: Arrays, index: int, first: int, z: Lanes, charge: Lanes, deposit: bool) -> Sums:
    return polynomials_at(m, index, first, z, charge, deposit)


@inline
def _at(m: Arrays, index: int, second: bool, z: Lanes, charge: Lanes, deposit: bool) -> Sums:
    """A component's value and gradient on its line; those of Ψ if `second`."""
    component = m.components[index]
    first = component.second if second else 0
    if component.standing:
        return waves_at(m, component, first, z, charge if deposit else spread(0.0))
    return _polynomials_at(m, index, first, z, charge, deposit)


@kernel
def _end(m: Arrays, index: int) -> None:
    """Deposit what has been laid down on the line, if that has waited."""
    if m.components[index].standing:
        deposit_waves(m, index)


@kernel
def _value(m: Arrays, index: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """One component of A by itself, for which standing waves need fewer sums. A_z is the slope of Φ."""
    component, zero = m.components[index], spread(0.0)
    if component.standing:
        tabulate_across(m, component, x, y, False)
        tabulate_waves(m, component, z)
        return sum_waves(m, index, component.axis == AZ)
    _begin(m, index, x, y, zero, False)
    value, _, _, slope = _polynomials_at(m, index, 0, z, zero, False)
    return slope if component.axis == AZ else value


@inline
def potential(m: Arrays, axis: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """One component of qA/mc = Σ Q_ℓ F_ℓ q/mc, with the solenoid's, but without the part that is ∇⊥G."""
    result = spread(0.0) if axis == AZ else m.setup.solenoid * (-y if axis == AX else x)
    for number in near(m, axis):
        span = m.spans[number]
        inside = within(span, z)
        if some(inside):
            result += where(inside, _value(m, span.item, x, y, z), 0.0)
    return result


@kernel
def whole_potential(m: Arrays, x: Lanes, y: Lanes, z: Lanes) -> Vector:
    """All of qA/mc."""
    ax, ay, zero = potential(m, AX, x, y, z), potential(m, AY, x, y, z), spread(0.0)
    for number in near(m, AZ):
        span = m.spans[number]
        inside = within(span, z)
        if m.components[span.item].second and some(inside):
            _begin(m, span.item, x, y, zero, False)
            for second in (False, True):  # G = Φ − Ψ
                _, dx, dy, _ = _at(m, span.item, second, z, zero, False)
                sign = where(inside, -1.0 if second else 1.0, 0.0)
                ax, ay = ax + sign * dx, ay + sign * dy
    return ax, ay, potential(m, AZ, x, y, z)


@inline
def begin_line(m: Arrays, x: Lanes, y: Lanes, z: Lanes, reach: float) -> None:
    """Get ready to give Φ and Ψ at that x and y, for a move along z by no more than `reach`."""
    for number in near(m, AZ):
        span = m.spans[number]
        on_line = some((z >= span.start - reach) & (z < span.end + reach))
        m.components[span.item].on_line = on_line
        if on_line:
            _begin(m, span.item, x, y, z, False)


@inline
def gauge_gradient(m: Arrays, second: bool, z: Lanes, charge: Lanes, deposit: bool) -> Vector:
    """q∇Φ/mc on the line, or q∇Ψ/mc if `second`. The modes get ΔP_ℓ = charge × Φ_ℓ, or Ψ_ℓ, if `deposit`."""
    dx = dy = dz = spread(0.0)
    for number in near(m, AZ):
        index = m.spans[number].item
        if m.components[index].on_line:
            _, own_x, own_y, own_z = _at(m, index, second, z, charge, deposit)
            dx, dy, dz = dx + own_x, dy + own_y, dz + own_z
    return dx, dy, dz


@inline
def end_line(m: Arrays, deposit: bool) -> None:
    if deposit:
        for number in near(m, AZ):
            index = m.spans[number].item
            if m.components[index].on_line:
                _end(m, index)


@kernel
def deposit_charge(m: Arrays, x: Lanes, y: Lanes, z: Lanes, charge: Lanes) -> None:
    """Lay down ρ_k = q Σ w φ_k. The curl-free modes are standing waves."""
    for number in near(m, PHI):
        span = m.spans[number]
        inside = within(span, z)
        if some(inside):
            component, own = m.components[span.item], where(inside, charge, 0.0)
            tabulate_across(m, component, x, y, False)
            tabulate_waves(m, component, z)
            factors = tables_of(m, component)[2]
            for p in range(2 * component.bands):
                factors[4 * p + 3] = own * m.waves[2 * p]
            _end(m, span.item)


@kernel
def mean_gradient(
    m: Arrays, kind: int, x: Lanes, y: Lanes, z: Lanes, length: Lanes, charge: Lanes, deposit: bool
) -> Vector:
    """The gradient of qA_x/mc or qA_y/mc across a segment along its own axis, centred on the point, as a mean
    over that segment; or the gradient of qφ/mc² at the point. If `deposit`, the modes get the segment's current.

    A box has the mean in closed form. A disc takes Gauss's rule of two points, whose error is (kΔ)⁴/4320,
    or of three where the step is to be symplectic to round-off.
    """
    dx = dy = dz = spread(0.0)
    for number in near(m, kind):
        span = m.spans[number]
        inside = within(span, z)
        if not some(inside):
            continue
        nodes = 2 + m.setup.variational if kind != PHI and m.components[span.item].round else 1
        for node in range(nodes * (nodes - 1) // 2, nodes * (nodes + 1) // 2):
            shift, share = length * NODES[node], where(inside, WEIGHTS[node], 0.0)
            node_x, node_y = (x + shift, y) if kind == AX else (x, y + shift)
            _begin(m, span.item, node_x, node_y, length, kind != PHI and nodes == 1)
            _, own_x, own_y, own_z = _at(m, span.item, False, z, share * charge * length, deposit)
            dx, dy, dz = dx + share * own_x, dy + share * own_y, dz + share * own_z
            if deposit:
                _end(m, span.item)
    return dx, dy, dz
