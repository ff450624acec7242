"""The particle-coupling map, with Q held at the middle of the step. It is one of

    γ → T(h/2) Z(h) T(h/2)      the paper's, if the modes act through A_z alone
    γ → Z(h/2) T(h) Z(h/2)      if they have transverse fields, which are then met at the right place and time

Z moves along z and T across it. Each is the paper's 𝒜 𝒟 𝒜⁻¹: a change of gauge after which A has no part along
the move, a drift, and the change back. For Z, 𝒜 takes ∇Φ from the momenta, with Φ = ∫ A_z dz. For T it takes ∇G,
with A⊥ = ∇⊥G. Where the two meet they make one change, by Ψ = Φ − G. A field with B_z has no G, and T is then
split further, into X(h/2) Y(h) X(h/2).

A `Coordinates` is (x, y, z, u_x, u_y, u_z), with canonical momenta in units of mc.
"""

from typing import TypeAlias

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, highest, spread, sqrt
from sympim_mpi.kernel.field import (
    begin_line,
    end_line,
    gauge_gradient,
    mean_gradient,
    near,
    potential,
    whole_potential,
)
from sympim_mpi.kernel.field_layout import AX, AY, AZ, PHI
from sympim_mpi.kernel.layout import DIVERGENCE_FLAG, Arrays

Coordinates: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

BY_PHI, BY_PSI = False, True
# The stages across can raise u_z above the frozen γ, so a move along z may be a little longer than light's.
LONGEST_MOVE = 1.25
MOST_ROUNDS = 50
ROUND_OFF = 2.0**-53


@inline
def add_potential(m: Arrays, particles: Coordinates, sign: float) -> Coordinates:
    """Canonical momenta from mechanical ones with a sign of +1, and the reverse with −1."""
    x, y, z, ux, uy, uz = particles
    ax, ay, az = whole_potential(m, x, y, z)
    return x, y, z, ux + sign * ax, uy + sign * ay, uz + sign * az


@inline
def _change_gauge(m: Arrays, particles: Coordinates, by: bool, sign: float, charge: Lanes, final: bool) -> Coordinates:
    """𝒜 with a sign of −1, and 𝒜⁻¹ with +1. If the step is `final`, the modes' momenta change too."""
    x, y, z, ux, uy, uz = particles
    dx, dy, dz = gauge_gradient(m, by, z, sign * charge, final)
    return x, y, z, ux + sign * dx, uy + sign * dy, uz + sign * dz


@inline
def _leave_gauge(m: Arrays, particles: Coordinates, by: bool, steps: float, charge: Lanes, final: bool) -> Coordinates:
    """Begin a stage Z of that many steps: afterwards u_z is the mechanical momentum."""
    begin_line(m, particles[0], particles[1], particles[2], LONGEST_MOVE * steps * m.setup.light_step)
    return _change_gauge(m, particles, by, -1.0, charge, final)


@inline
def _move_along(m: Arrays, particles: Coordinates, by: bool, path: Lanes, charge: Lanes, final: bool) -> Coordinates:
    """The rest of a stage Z, for a time in which path = c Δt/γ."""
    x, y, z, ux, uy, uz = particles
    particles = _change_gauge(m, (x, y, z + path * uz, ux, uy, uz), by, 1.0, charge, final)
    end_line(m, final)
    return particles


@inline
def _has_curl(m: Arrays) -> bool:
    """Whether there may be a B_z."""
    return bool(m.setup.solenoid != 0.0 or len(near(m, AX)) > 0 or len(near(m, AY)) > 0)


@inline
def _move_on_axis(
    m: Arrays, axis: int, particles: Coordinates, path: Lanes, charge: Lanes, final: bool
) -> tuple[Coordinates, Lanes]:
    """X or Y, and the mechanical momentum that stays put in it. 𝒜 and 𝒜⁻¹ make one integral along the move."""
    x, y, z, ux, uy, uz = particles
    mechanical = (ux if axis == AX else uy) - potential(m, axis, x, y, z)
    length, zero = path * mechanical, spread(0.0)
    dx, dy = (length, zero) if axis == AX else (zero, length)
    slope_x = slope_y = slope_z = zero
    if len(near(m, axis)):
        slope_x, slope_y, slope_z = mean_gradient(m, axis, x + 0.5 * dx, y + 0.5 * dy, z, length, charge, final)
    x, y = x + dx, y + dy
    canonical = mechanical + potential(m, axis, x, y, z)
    if axis == AX:
        ux, uy = canonical, uy + length * (slope_y - m.setup.solenoid)
    else:
        ux, uy = ux + length * (slope_x + m.setup.solenoid), canonical
    return (x, y, z, ux, uy, uz + length * slope_z), mechanical


@kernel
def _move_across_curl(
    m: Arrays, particles: Coordinates, path: Lanes, charge: Lanes, final: bool
) -> tuple[Coordinates, Lanes]:
    square = spread(0.0)
    for axis, share in ((AX, 0.5), (AY, 1.0), (AX, 0.5)):
        particles, mechanical = _move_on_axis(m, axis, particles, share * path, charge, final)
        square += share * mechanical * mechanical
    return particles, square


@inline
def _move_across(
    m: Arrays, particles: Coordinates, path: Lanes, charge: Lanes, final: bool
) -> tuple[Coordinates, Lanes]:
    """A stage T, in the gauge without ∇G; and the mean of the mechanical u⊥² in it."""
    if _has_curl(m):
        return _move_across_curl(m, particles, path, charge, final)
    x, y, z, ux, uy, uz = particles
    return (x + path * ux, y + path * uy, z, ux, uy, uz), ux * ux + uy * uy


@inline
def _gamma(m: Arrays, particles: Coordinates, mechanical_z: Lanes) -> Lanes:
    """Of particles in the gauge without ∇G."""
    x, y, z, ux, uy, _ = particles
    if _has_curl(m):
        ux, uy = ux - potential(m, AX, x, y, z), uy - potential(m, AY, x, y, z)
    return sqrt(1.0 + ux * ux + uy * uy + mechanical_z * mechanical_z)


# The two maps take γ from the start of the step unless it is `known`, and drive the modes if they are `final`.
# They also return the γ that they took, and the mean of u² over their stages.


@inline
def _across_along_across(
    m: Arrays, particles: Coordinates, gamma: Lanes, known: bool, charge: Lanes, final: bool
) -> tuple[Coordinates, Lanes, Lanes]:
    if not known:
        gamma = _gamma(m, particles, particles[5] - potential(m, AZ, particles[0], particles[1], particles[2]))
    path = m.setup.light_step / gamma
    particles, before = _move_across(m, particles, 0.5 * path, charge, final)
    particles = _leave_gauge(m, particles, BY_PHI, 1.0, charge, final)
    along = particles[5]
    particles = _move_along(m, particles, BY_PHI, path, charge, final)
    particles, after = _move_across(m, particles, 0.5 * path, charge, final)
    return particles, gamma, along * along + 0.5 * (before + after)


@kernel
def _along_across_along(
    m: Arrays, particles: Coordinates, gamma: Lanes, known: bool, charge: Lanes, final: bool
) -> tuple[Coordinates, Lanes, Lanes]:
    particles = _leave_gauge(m, particles, BY_PHI, 0.5, charge, final)
    before = particles[5]
    if not known:
        gamma = _gamma(m, _change_gauge(m, particles, BY_PSI, 1.0, charge, False), before)
    path = m.setup.light_step / gamma
    particles = _move_along(m, particles, BY_PSI, 0.5 * path, charge, final)
    particles, across = _move_across(m, particles, path, charge, final)
    particles = _leave_gauge(m, particles, BY_PSI, 0.5, charge, final)
    after = particles[5]
    particles = _move_along(m, particles, BY_PHI, 0.5 * path, charge, final)
    return particles, gamma, across + 0.5 * (before * before + after * after)


@inline
def couple(m: Arrays, particles: Coordinates, charge: Lanes) -> Coordinates:
    """The whole map. The explicit integrator takes γ from the start of the step.

    The variational one first solves γ² = 1 + mean u², which makes the step symplectic and reversible.
    """
    gamma, final, rounds, change = spread(1.0), not m.setup.variational, 0, 0.0
    while True:
        if m.scheme[0].focusing:
            result, before, square = _along_across_along(m, particles, gamma, rounds > 0, charge, final)
        else:
            result, before, square = _across_along_across(m, particles, gamma, rounds > 0, charge, final)
        if final:
            return result
        gamma = sqrt(1.0 + square)
        earlier, change = change, highest(abs(gamma - before) / gamma)
        # The iteration converges linearly, so what is left of the error is change × (change / earlier).
        converged = change < 8.0 * ROUND_OFF or change * change < ROUND_OFF * earlier
        # In a very strong field, the round-off of p − qA stops it a little short of that.
        final = converged or 0.0 < earlier <= change < 1e-12
        rounds += 1
        if rounds == MOST_ROUNDS and not final:
            m.message[DIVERGENCE_FLAG] = 1.0
            final = True


@inline
def kick_by_space_charge(m: Arrays, particles: Coordinates, steps: float) -> Coordinates:
    """Δp = −q ∇φ Δt over that many steps."""
    if not len(near(m, PHI)):
        return particles
    x, y, z, ux, uy, uz = particles
    dx, dy, dz = mean_gradient(m, PHI, x, y, z, spread(0.0), spread(0.0), False)
    path = steps * m.setup.light_step
    return x, y, z, ux - path * dx, uy - path * dy, uz - path * dz
