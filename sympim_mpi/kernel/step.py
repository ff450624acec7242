"""The particle-coupling map, with Q held at the middle of the step:

    γ → X(h/2) Y(h/2) Z(h) Y(h/2) X(h/2)

Each factor is the paper's 𝒜 𝒟 𝒜⁻¹ along one axis. With longitudinal coupling, X and Y are plain drifts.
A `Coordinates` is (x, y, z, u_x, u_y, u_z), with canonical momenta in units of mc.
"""

from typing import TypeAlias

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, highest, spread, sqrt
from sympim_mpi.kernel.field import begin_segment, integrate_along, mean_gradient, near, potential
from sympim_mpi.kernel.field_layout import AX, AY, AZ, PHI
from sympim_mpi.kernel.layout import DIVERGENCE_FLAG, Arrays

Coordinates: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

MOST_ROUNDS = 50
ROUND_OFF = 2.0**-53


@inline
def add_potential(m: Arrays, particles: Coordinates, sign: float) -> Coordinates:
    """Canonical momenta from mechanical ones with a sign of +1, and the reverse with −1."""
    x, y, z, ux, uy, uz = particles
    if m.setup.transverse:
        ux += sign * potential(m, AX, x, y, z)
        uy += sign * potential(m, AY, x, y, z)
    return x, y, z, ux, uy, uz + sign * potential(m, AZ, x, y, z)


@inline
def couple_z(m: Arrays, particles: Coordinates, path: Lanes, charge: Lanes, final: bool) -> tuple[Coordinates, Lanes]:
    """Move along z for a time in which path = c Δt/γ. Also returns the mechanical momentum, which stays put."""
    x, y, z, ux, uy, uz = particles
    mechanical = uz - begin_segment(m, x, y, z)
    end = z + path * mechanical
    kick_x, kick_y, potential_at_end = integrate_along(m, x, y, z, end, charge, final)
    return (x, y, end, ux + kick_x, uy + kick_y, mechanical + potential_at_end), mechanical


@inline
def mechanical_across(m: Arrays, axis: int, particles: Coordinates) -> Lanes:
    """The mechanical momentum along x or y."""
    x, y, z, ux, uy, _ = particles
    canonical = ux if axis == AX else uy
    return canonical - potential(m, axis, x, y, z) if m.setup.transverse else canonical


@kernel
def _couple_across(
    m: Arrays, axis: int, particles: Coordinates, mechanical: Lanes, path: Lanes, charge: Lanes, final: bool
) -> Coordinates:
    x, y, z, ux, uy, uz = particles
    length = path * mechanical
    dx, dy = (length, spread(0.0)) if axis == AX else (spread(0.0), length)
    slope_x, slope_y, slope_z = mean_gradient(m, axis, x + 0.5 * dx, y + 0.5 * dy, z, length, charge, final)
    x, y = x + dx, y + dy
    canonical = mechanical + potential(m, axis, x, y, z)
    ux, uy = (canonical, uy + length * slope_y) if axis == AX else (ux + length * slope_x, canonical)
    return x, y, z, ux, uy, uz + length * slope_z


@inline
def couple_across(
    m: Arrays, axis: int, particles: Coordinates, mechanical: Lanes, path: Lanes, charge: Lanes, final: bool
) -> Coordinates:
    """As `couple_z`, along x or y, given the mechanical momentum."""
    if m.setup.transverse:
        return _couple_across(m, axis, particles, mechanical, path, charge, final)
    x, y, z, ux, uy, uz = particles
    return (x + path * ux, y, z, ux, uy, uz) if axis == AX else (x, y + path * uy, z, ux, uy, uz)


@inline
def split_map(
    m: Arrays, particles: Coordinates, x1: Lanes, gamma: Lanes, charge: Lanes, final: bool
) -> tuple[Coordinates, Lanes]:
    """One step at the given γ, which drives the modes if it is `final`; and the mean of u² over its stages.

    x1, y1, z, y2 and x2 are the stages' mechanical momenta. The first is known from finding γ.
    """
    path = m.setup.light_step / gamma
    half = 0.5 * path
    particles = couple_across(m, AX, particles, x1, half, charge, final)
    y1 = mechanical_across(m, AY, particles)
    particles = couple_across(m, AY, particles, y1, half, charge, final)
    particles, z = couple_z(m, particles, path, charge, final)
    y2 = mechanical_across(m, AY, particles)
    particles = couple_across(m, AY, particles, y2, half, charge, final)
    x2 = mechanical_across(m, AX, particles)
    particles = couple_across(m, AX, particles, x2, half, charge, final)
    return particles, z * z + 0.5 * (x1 * x1 + y1 * y1 + y2 * y2 + x2 * x2)


@inline
def couple(m: Arrays, particles: Coordinates, charge: Lanes) -> Coordinates:
    """The whole map. The explicit integrator takes γ from the start of the step.

    The variational one first solves γ² = 1 + mean u², which makes the step symplectic and reversible.
    """
    _, _, _, ux, uy, uz = add_potential(m, particles, -1.0)
    gamma = sqrt(1.0 + ux * ux + uy * uy + uz * uz)
    final, rounds, change = not m.setup.variational, 0, 0.0
    while True:
        result, square = split_map(m, particles, ux, gamma, charge, final)
        if final:
            return result
        before, gamma = gamma, sqrt(1.0 + square)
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
