"""The particle-coupling map, with Q held at the middle of the step. It is one of

    γ → T(h/2) Z(h) T(h/2)      the paper's, if the modes act through A_z alone
    γ → Z(h/2) T(h) Z(h/2)      if they have transverse fields, which are then met at the right place and time

Z moves along z and T across it. Each is the paper's 𝒜 𝒟 𝒜⁻¹: a change of gauge after which A has no part along
the move, a drift, and the change back. For Z, 𝒜 takes ∇Φ from the momenta, with Φ = ∫ A_z dz. For T it takes ∇G,
with A⊥ = ∇⊥G. Where the two meet they make one change, by Ψ = Φ − G. A field with B_z has no G, and T is then
split further, into X(h/2) Y(h) X(h/2).

Each stage changes the rows of a block in place. Only a step that is `final` drives the modes; any other sums u².
"""

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import highest, spread, sqrt
from sympim_mpi.kernel.thick.block import Block, Coordinates, get_coordinates, groups, rows_of, set_coordinates
from sympim_mpi.kernel.thick.field import (
    add_gauge,
    add_gradient_of_g,
    add_potential_along,
    add_static_gradient,
    begin_line,
    end_line,
    move_through_potential,
    near,
)
from sympim_mpi.kernel.thick.layout import (
    AX,
    AY,
    AZ,
    BLOCK_ROWS,
    GROUPS,
    LONGEST_MOVE,
    MECHANICAL,
    MOVE,
    PATH,
    SQUARE,
    START,
    STATIC,
    FieldArrays,
    U,
    X,
    Y,
    Z,
)

BY_PHI, BY_PSI = False, True
MOST_ROUNDS = 50
ROUND_OFF = 2.0**-53


@inline
def _split_map(fields: FieldArrays, block: Block, find_gamma: bool, final: bool) -> None:
    if fields.scheme[0].focusing:
        _begin_along(fields, block, BY_PHI, 0.5, final)
        if find_gamma:
            _find_gamma(fields, block, True)
        _finish_along(fields, block, BY_PSI, 0.5, final)
        _move_across(fields, block, 1.0, final)
        _begin_along(fields, block, BY_PSI, 0.5, final)
        _finish_along(fields, block, BY_PHI, 0.5, final)
    else:
        if find_gamma:
            _find_gamma(fields, block, False)
        _move_across(fields, block, 0.5, final)
        _begin_along(fields, block, BY_PHI, 1.0, final)
        _finish_along(fields, block, BY_PHI, 1.0, final)
        _move_across(fields, block, 0.5, final)


@kernel
def _begin_along(fields: FieldArrays, block: Block, gauge: bool, steps: float, final: bool) -> None:
    """𝒜 of a stage Z that lasts that many steps. Afterwards u_z is the mechanical momentum."""
    begin_line(fields, block, LONGEST_MOVE * steps * fields.constants.light_step)
    add_gauge(fields, block, gauge, U, -1.0, final)


@kernel
def _finish_along(fields: FieldArrays, block: Block, gauge: bool, steps: float, final: bool) -> None:
    """𝒟 and 𝒜⁻¹ of a stage Z."""
    for group in groups(block):
        rows = rows_of(block, group)
        rows[Z] += steps * rows[PATH] * rows[U + AZ]
        if not final:
            rows[SQUARE] += steps * rows[U + AZ] * rows[U + AZ]
    add_gauge(fields, block, gauge, U, 1.0, final)
    end_line(fields, block, final)


@inline
def _has_curl(fields: FieldArrays) -> bool:
    """Whether there may be a B_z."""
    return bool(fields.constants.solenoid != 0.0 or len(near(fields, AX)) > 0 or len(near(fields, AY)) > 0)


@kernel
def _move_across(fields: FieldArrays, block: Block, steps: float, final: bool) -> None:
    """A stage T, in the gauge without ∇G."""
    if _has_curl(fields):
        for axis, share in ((AX, 0.5), (AY, 1.0), (AX, 0.5)):
            _move_on_axis(fields, block, axis, share * steps, final)
        return
    for group in groups(block):
        rows = rows_of(block, group)
        path, ux, uy = steps * rows[PATH], rows[U + AX], rows[U + AY]
        rows[X] += path * ux
        rows[Y] += path * uy
        if not final:
            rows[SQUARE] += steps * (ux * ux + uy * uy)


@inline
def _move_on_axis(fields: FieldArrays, block: Block, axis: int, steps: float, final: bool) -> None:
    """X or Y, in which the mechanical momentum along that axis stays put. 𝒜 and 𝒜⁻¹ make one integral."""
    add_potential_along(fields, block, axis, U + axis, -1.0)
    for group in groups(block):
        rows = rows_of(block, group)
        mechanical = rows[U + axis]
        rows[MECHANICAL], rows[MOVE] = mechanical, steps * rows[PATH] * mechanical
        rows[SQUARE] += steps * mechanical * mechanical
    move_through_potential(fields, block, axis, final)
    for group in groups(block):
        rows_of(block, group)[U + axis] = rows_of(block, group)[MECHANICAL]
    add_potential_along(fields, block, axis, U + axis, 1.0)


@kernel
def _find_gamma(fields: FieldArrays, block: Block, in_stage_z: bool) -> None:
    """From the mechanical momenta at the start of the step. They can also be had just after the first 𝒜."""
    for group in groups(block):
        rows = rows_of(block, group)
        rows[MECHANICAL], rows[MECHANICAL + 1], rows[MECHANICAL + 2] = rows[U], rows[U + 1], rows[U + 2]
    if in_stage_z:
        add_gauge(fields, block, BY_PSI, MECHANICAL, 1.0, False)
    else:
        add_potential_along(fields, block, AZ, MECHANICAL + AZ, -1.0)
    if _has_curl(fields):
        add_potential_along(fields, block, AX, MECHANICAL + AX, -1.0)
        add_potential_along(fields, block, AY, MECHANICAL + AY, -1.0)
    for group in groups(block):
        rows = rows_of(block, group)
        ux, uy, uz = rows[MECHANICAL + AX], rows[MECHANICAL + AY], rows[(U if in_stage_z else MECHANICAL) + AZ]
        rows[PATH] = fields.constants.light_step / sqrt(1.0 + ux * ux + uy * uy + uz * uz)


@inline
def _take_mean_gamma(fields: FieldArrays, block: Block) -> float:
    """Go back to the start of the step, with γ² = 1 + mean u². Returns by what share of itself γ has changed."""
    change = 0.0
    for group in groups(block):
        rows = rows_of(block, group)
        path = fields.constants.light_step / sqrt(1.0 + rows[SQUARE])
        change = max(change, highest(abs(path - rows[PATH]) / path))
        rows[PATH], rows[SQUARE] = path, spread(0.0)
        set_coordinates(rows, get_coordinates(rows + START))
    return change


@inline
def couple(fields: FieldArrays, block: Block) -> None:
    """The whole map. The explicit integrator takes γ from the start of the step.

    The variational one first solves γ² = 1 + mean u², which makes the step symplectic and reversible.
    """
    final, rounds, change = not fields.constants.variational, 0, 0.0
    if not final:
        for group in groups(block):
            rows = rows_of(block, group)
            set_coordinates(rows + START, get_coordinates(rows))
            rows[SQUARE] = spread(0.0)
    while True:
        _split_map(fields, block, rounds == 0, final)
        if final:
            return
        earlier, change = change, _take_mean_gamma(fields, block)
        # The iteration converges linearly, so what is left of the error is change × (change / earlier).
        converged = change < 8.0 * ROUND_OFF or change * change < ROUND_OFF * earlier
        # In a very strong field, the round-off of p − qA stops it a little short of that.
        final = converged or 0.0 < earlier <= change < 1e-12
        rounds += 1
        if rounds == MOST_ROUNDS and not final:
            fields.diverged[0] = 1.0
            final = True


@inline
def kick_block_by_space_charge(fields: FieldArrays, block: Block, steps: float) -> None:
    """Δp = −q ∇φ Δt over that many steps."""
    add_static_gradient(fields, block, -steps * fields.constants.light_step)


@inline
def _alone(fields: FieldArrays, particles: Coordinates) -> Block:
    """A block of just that group. It leaves the block that is being pushed as it is."""
    rows = fields.block + GROUPS * BLOCK_ROWS
    set_coordinates(rows, particles)
    return rows, 1


@inline
def kick_by_space_charge(fields: FieldArrays, particles: Coordinates, steps: float) -> Coordinates:
    if not len(near(fields, STATIC)):
        return particles
    block = _alone(fields, particles)
    kick_block_by_space_charge(fields, block, steps)
    return get_coordinates(block[0])


@kernel
def _add_potential(fields: FieldArrays, block: Block, sign: float) -> None:
    rows = block[0]
    if fields.scheme[0].focusing:
        rows[MECHANICAL] = rows[MECHANICAL + 1] = spread(0.0)
        add_gradient_of_g(fields, block, MECHANICAL)
        rows[U + AX] += sign * rows[MECHANICAL + AX]
        rows[U + AY] += sign * rows[MECHANICAL + AY]
    for axis in range(AX if _has_curl(fields) else AZ, AZ + 1):
        add_potential_along(fields, block, axis, U + axis, sign)


@inline
def add_potential(fields: FieldArrays, particles: Coordinates, sign: float) -> Coordinates:
    """A group's canonical momenta from its mechanical ones with a sign of +1, and the reverse with −1."""
    block = _alone(fields, particles)
    _add_potential(fields, block, sign)
    return get_coordinates(block[0])
