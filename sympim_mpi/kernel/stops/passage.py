"""A bunch's passage through a cavity as one kick at its centre, which is the linear model and the thin one.

A particle with the deviations z = (x, y, u_x, u_y, γ) from the reference gains Re Σ g(z) a(t) at its own time t,
where each mode has the coupling g(z) = g₀ + g·z. All else follows from the generating function S = Σ Im(g a)/ω:

    Δγ = ∂S/∂t     Δt = −∂S/∂γ     Δu_x = −c ∂S/∂x     Δx = c ∂S/∂u_x     Δa = −N mc² g*

for N particles. Each side is taken halfway through the other's change, so a bunch feels half of its own wake and
the energy balances. Every rank takes its copy of the modes through the bunch's slices in order. A particle gets its
slice's kick, expanded about the slice's centroid.
"""

from typing import Any, TypeAlias

from scipy.constants import c

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, spread, total
from sympim_mpi.kernel.compiler.native import as_lanes
from sympim_mpi.kernel.compiler.views import add_four, lane_at, lanes_at, record_at
from sympim_mpi.kernel.layout import MOST_SLICES, StopArrays
from sympim_mpi.kernel.modes import commit_group, commit_time, group_of, move_modes
from sympim_mpi.kernel.parcels import Parcel, points, set_points, weights
from sympim_mpi.kernel.points import KINETIC
from sympim_mpi.kernel.pool import energy_per_kinetic
from sympim_mpi.kernel.records import WIDTH, integer, numbers_in, plain_record, real, record
from sympim_mpi.kernel.slices import count_slices, kick_of, moments_of, slice_at, slicing_of
from sympim_mpi.kernel.stops import Room

Five: TypeAlias = tuple[Any, Any, Any, Any, Any]  # for x, y, u_x, u_y and γ

# The variants: on what the couplings depend. Each needs more of the moments and of the kick than the one before.
ON_NOTHING, ON_OFFSETS, ON_ALL = range(3)
# One COUPLING for each group of modes follows these.
VALUES = record(
    x=real("m", "the reference's, about which the couplings hold"),
    y=real("m", "the same"),
    ux=real("mc", "the same"),
    uy=real("mc", "the same"),
    kinetic=real("mc²", "the same"),
    offset_range=real("1/m²", "one over the square of the offset up to which they hold"),
    energy_range=real("1/(mc²)²", "the same for the deviation in energy"),
    cavity=integer("whose modes they are"),
)
COUPLING = plain_record(" ".join(f"real{by} imaginary{by}" for by in ("", "_x", "_y", "_ux", "_uy", "_energy")))
# Σ w times these. Time counts from the bunch's head, and the others from the reference.
TOTALS = plain_record("offset_squared energy_squared unused_1 unused_2")
MOMENTS = plain_record("weight time time_squared energy  x y ux uy")
# The slice's centroid, the changes of a particle there, and the derivatives of its gain.
KICK = plain_record(
    "time gain chirp curvature  x y by_x by_y  dx dy dux duy  ux uy by_ux by_uy  energy by_energy dt unused"
)
LEAST_WEIGHT = 1e-30  # gives a slice of weightless particles a centroid
_FIRST_COUPLING, COUPLING_SIZE = numbers_in(VALUES), numbers_in(COUPLING)


def room(variant: int, modes: int) -> Room:
    moments, kick = (4, 8, 8)[variant], (4, 12, 20)[variant]
    return Room(totals=numbers_in(TOTALS), slice_moments=moments, slice_kick=kick, shares_slices=True)


@inline
def coupling_of_mode(arrays: StopArrays, stop: Any, number: int) -> Any:
    return lane_at(couplings_of(arrays, stop) + COUPLING_SIZE * (number // WIDTH), number % WIDTH, COUPLING)


@inline
def couplings_of(arrays: StopArrays, stop: Any) -> Any:
    return as_lanes(arrays.values + (stop.values + _FIRST_COUPLING))


@kernel
def add_moments(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    reference, label = record_at(arrays.values, stop.values, VALUES), parcel.label
    slicing = slicing_of(stop, label)
    is_transverse, head = stop.variant != ON_NOTHING, label.head
    start, size, moments = label.moments + stop.slices, float(stop.slice_size), arrays.moments
    about_x, about_y, about_kinetic = reference.x, reference.y, reference.kinetic
    offset_squared = energy_squared = zero = spread(0.0)
    for group in range(parcel.groups):
        x, y, time, ux, uy, kinetic = points(parcel, group)
        x, y, energy = x - about_x, y - about_y, kinetic - about_kinetic
        time -= head
        w = weights(parcel, group) + LEAST_WEIGHT
        sums = record_at(moments, start + size * slice_at(slicing, time), MOMENTS)
        add_four(sums, "weight", (w, w * time, w * time * time, w * energy))
        if is_transverse:
            add_four(sums, "x", (w * x, w * y, w * (ux - reference.ux), w * (uy - reference.uy)))
        offset_squared += w * (x * x + y * y)
        energy_squared += w * energy * energy
    totals = record_at(moments, label.moments + stop.totals, TOTALS)
    add_four(totals, "offset_squared", (offset_squared, energy_squared, zero, zero))


@inline
def _coupling(g: Any, z: Five) -> tuple[Lanes, Lanes]:
    """The real and the imaginary part of g(z)."""
    x, y, ux, uy, energy = z
    return (
        (g.real + g.real_x * x + g.real_y * y) + (g.real_ux * ux + g.real_uy * uy + g.real_energy * energy),
        (g.imaginary + g.imaginary_x * x + g.imaginary_y * y)
        + (g.imaginary_ux * ux + g.imaginary_uy * uy + g.imaginary_energy * energy),
    )


@inline
def _add_slopes(sums: Five, g: Any, with_real: Lanes, with_imaginary: Lanes) -> Five:
    """For each deviation, add Re ∂g × with_real + Im ∂g × with_imaginary."""
    return (
        sums[0] + g.real_x * with_real + g.imaginary_x * with_imaginary,
        sums[1] + g.real_y * with_real + g.imaginary_y * with_imaginary,
        sums[2] + g.real_ux * with_real + g.imaginary_ux * with_imaginary,
        sums[3] + g.real_uy * with_real + g.imaginary_uy * with_imaginary,
        sums[4] + g.real_energy * with_real + g.imaginary_energy * with_imaginary,
    )


@inline
def _deflect(arrays: StopArrays, stop: Any, cavity: Any, z: Five, response: float, kick: Any) -> tuple[Five, float]:
    """The changes that follow from the gradient of S. Returns the deviations halfway through them, and Δt."""
    modes, couplings = arrays.modes, couplings_of(arrays, stop)
    gain = zero = spread(0.0)
    gradient = zero, zero, zero, zero, zero
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        g = lanes_at(couplings, COUPLING)
        real, imaginary = _coupling(g, z)
        half = 0.5 * response * group_of(modes.loaded, first)
        p, x = group_of(modes.present_p, first) + half * real, group_of(modes.present_x, first) - half * imaginary
        per_omega = group_of(modes.per_omega, first)
        gradient = _add_slopes(gradient, g, x * per_omega, p * per_omega)
        gain += real * p - imaginary * x
        couplings = couplings + COUPLING_SIZE
    if stop.variant == ON_OFFSETS:
        kick.dx = kick.dy = 0.0
        kick.dux, kick.duy = -c * total(gradient[0]), -c * total(gradient[1])
        return z, 0.0
    dx, dy, dt = c * total(gradient[2]), c * total(gradient[3]), -total(gradient[4])
    # A shift across a solenoid's field lines changes the mechanical momentum.
    twist = 2.0 * arrays.constants.solenoid
    dux, duy = twist * dy - c * total(gradient[0]), -twist * dx - c * total(gradient[1])
    kick.dx, kick.dy, kick.dt, kick.dux, kick.duy = dx, dy, dt, dux, duy
    return (z[0] + 0.5 * dx, z[1] + 0.5 * dy, z[2] + 0.5 * dux, z[3] + 0.5 * duy, z[4] + 0.5 * total(gain)), dt


@inline
def _exchange(
    arrays: StopArrays, stop: Any, cavity: Any, z: Five, dt: float, response: float, variance: float, kick: Any,
    is_expanded: bool,
) -> None:  # fmt: skip
    """Leave the slice's wake in the modes, and give the kick its gain; if `is_expanded`, with its derivatives."""
    modes, couplings = arrays.modes, couplings_of(arrays, stop)
    gain = chirp = curvature = zero = spread(0.0)
    slopes = zero, zero, zero, zero, zero
    for first in range(cavity.first_mode, cavity.last_mode, WIDTH):
        g = lanes_at(couplings, COUPLING)
        omega, loaded = group_of(modes.omega, first), group_of(modes.loaded, first)
        real, imaginary = g.real, g.imaginary
        if stop.variant != ON_NOTHING:
            real, imaginary = _coupling(g, z)
            angle = 0.5 * dt * omega
            real, imaginary = real - angle * imaginary, imaginary + angle * real
        half = 0.5 * response * loaded * (1.0 - 0.5 * variance * omega * omega)
        p, x = group_of(modes.present_p, first) + half * real, group_of(modes.present_x, first) - half * imaginary
        from_each = real * p - imaginary * x
        gain += from_each
        holding = response * (loaded - 1.0) * from_each
        commit_group(modes, first, p + half * real, x - half * imaginary, zero, holding)
        if is_expanded:
            slopes = _add_slopes(slopes, g, p, -x)
            chirp -= omega * (real * x + imaginary * p)
            curvature -= omega * omega * from_each
        couplings = couplings + COUPLING_SIZE
    kick.gain = total(gain)
    if is_expanded:
        kick.chirp, kick.curvature = total(chirp), total(curvature)
        if stop.variant != ON_NOTHING:
            kick.by_x, kick.by_y = total(slopes[0]), total(slopes[1])
        if stop.variant == ON_ALL:
            kick.by_ux, kick.by_uy, kick.by_energy = total(slopes[2]), total(slopes[3]), total(slopes[4])


@inline
def time_of(arrays: StopArrays, bunch: Any, delay: float) -> tuple[int, float]:
    """The tick, and the seconds beyond it, of the moment which is that long after the bunch's head arrives."""
    return 2 * bunch.due, (bunch.head - (bunch.due - bunch.origin) * arrays.constants.step) + delay


@inline
def half_gain_part(sums: Any, gain: Any) -> Any:
    """What half its gain adds to a slice's Σ w Δγ². The reference too stands halfway through the design kick."""
    return gain * (sums.energy + 0.25 * gain * sums.weight)


@inline
def note_range(values: Any, cavity: Any, offset_squared: float, energy_squared: float) -> None:
    """For the warnings on a map that is used beyond its range."""
    cavity.worst_offset = max(cavity.worst_offset, offset_squared * values.offset_range)
    cavity.worst_energy = max(cavity.worst_energy, energy_squared * values.energy_range)


@inline
def note_sliced_bunch(arrays: StopArrays, stop: Any, bunch: Any, moments: int, of_gains: float) -> None:
    values, totals = (
        record_at(arrays.values, stop.values, VALUES),
        record_at(arrays.moments, moments + stop.totals, TOTALS),
    )
    cavity = arrays.modes.cavities[values.cavity]
    note_range(values, cavity, totals.offset_squared, totals.energy_squared + of_gains)
    cavity.worst_slice = max(cavity.worst_slice, (bunch.tail - bunch.head) * stop.slice_rate * (1.0 / MOST_SLICES))


@kernel
def respond(arrays: StopArrays, stop: Any, bunch: Any, moments: int, kicks: int) -> None:
    modes, values = arrays.modes, record_at(arrays.values, stop.values, VALUES)
    cavity = modes.cavities[values.cavity]
    per_weight = -energy_per_kinetic(arrays.beam, bunch)  # −N mc²
    is_expanded = bunch.count > 0 and stop.slice_room > 1
    of_gains = 0.0
    for number in range(int(count_slices(stop, bunch.tail - bunch.head)) if stop.slice_room > 1 else 1):
        sums = moments_of(arrays, stop, moments, number, MOMENTS)
        if sums.weight == 0.0:
            continue
        kick = kick_of(arrays, stop, kicks, number, KICK)
        share = 1.0 / sums.weight
        time = kick.time = share * sums.time
        tick, offset = time_of(arrays, bunch, time)
        move_modes(modes, cavity, tick, offset)
        commit_time(modes, cavity, tick, offset, True)

        response = per_weight * sums.weight
        z, dt = (0.0, 0.0, 0.0, 0.0, 0.0), 0.0
        if stop.variant != ON_NOTHING:
            kick.x, kick.y = share * sums.x, share * sums.y
            z = kick.x, kick.y, 0.0, 0.0, 0.0
            if stop.variant == ON_ALL:
                kick.ux, kick.uy, kick.energy = share * sums.ux, share * sums.uy, share * sums.energy
                z = kick.x, kick.y, kick.ux, kick.uy, kick.energy
            z, dt = _deflect(arrays, stop, cavity, z, response, kick)
        variance = max(0.0, share * sums.time_squared - time * time)
        _exchange(arrays, stop, cavity, z, dt, response, variance, kick, is_expanded)
        of_gains += half_gain_part(sums, kick.gain)
    note_sliced_bunch(arrays, stop, bunch, moments, of_gains)


@kernel
def kick(arrays: StopArrays, stop: Any, parcel: Parcel) -> None:
    """By Panofsky and Wenzel, the slopes of the gain also give the rates at which the other changes vary in time."""
    reference, label = record_at(arrays.values, stop.values, VALUES), parcel.label
    slicing = slicing_of(stop, label)
    variant, is_expanded, head = stop.variant, stop.slice_room > 1, label.head
    start, size, kicks = label.kicks + stop.kicks, float(stop.kick_size), arrays.kicks
    for group in range(parcel.groups):
        x, y, time, ux, uy, kinetic = points(parcel, group)
        kick = record_at(kicks, start + size * slice_at(slicing, time - head), KICK)
        late = (time - head) - kick.time
        gain = kick.gain
        if is_expanded:
            gain += late * (kick.chirp + 0.5 * late * kick.curvature)
        if variant == ON_NOTHING:
            parcel.rows[KINETIC * parcel.stride + group] = kinetic + gain
            continue
        dx, dy, dux, duy = kick.dx, kick.dy, kick.dux, kick.duy
        dt = kick.dt if variant == ON_ALL else spread(0.0)
        if is_expanded:
            gain += kick.by_x * (x - reference.x - kick.x) + kick.by_y * (y - reference.y - kick.y)
            dux -= c * late * kick.by_x
            duy -= c * late * kick.by_y
        if is_expanded and variant == ON_ALL:
            gain += kick.by_ux * (ux - reference.ux - kick.ux) + kick.by_uy * (uy - reference.uy - kick.uy)
            gain += kick.by_energy * (kinetic - reference.kinetic - kick.energy)
            later_x, later_y = c * late * kick.by_ux, c * late * kick.by_uy
            dx, dy = dx + later_x, dy + later_y
            twist = 2.0 * arrays.constants.solenoid
            dux, duy = dux + twist * later_y, duy - twist * later_x
            dt -= late * kick.by_energy
        set_points(parcel, group, (x + dx, y + dy, time + dt, ux + dux, uy + duy, kinetic + gain))
