"""A bunch's passage through a cavity as one kick at its centre, which is the linear model and the thin one.

A particle with the deviations z = (x, y, u_x, u_y, γ) from the reference gains Re Σ g(z) a(t) at its own time t,
where each mode has the coupling g(z) = g₀ + g·z. All else follows from the generating function S = Σ Im(g a)/ω:

    Δγ = ∂S/∂t     Δt = −∂S/∂γ     Δu_x = −c ∂S/∂x     Δx = c ∂S/∂u_x     Δa = −N mc² g*

for N particles. Each side is taken halfway through the other's change, so a bunch feels half of its own wake and
the energy balances. The ranks sum the bunch's moments in slices of arrival time, and each takes its copy of the
modes through the slices in order. A particle gets its slice's kick, expanded about the slice's centroid.
"""

from math import ceil
from typing import Any, TypeAlias

from scipy.constants import c

from sympim_mpi.kernel.compiler.jit import inline, kernel
from sympim_mpi.kernel.compiler.lanes import Lanes, spread, total
from sympim_mpi.kernel.layout import MOST_SLICES, SLICE_KICKS, SLICE_MOMENTS, USUAL_SLICES, Arrays
from sympim_mpi.kernel.modes import commit_group, commit_time, group_of, move_modes
from sympim_mpi.kernel.points import Point
from sympim_mpi.kernel.pool import WEIGHT_ROW, allreduce, column, fill_last_group, read_six, write_six
from sympim_mpi.kernel.thick.layout import WIDTH

Five: TypeAlias = tuple[Any, Any, Any, Any, Any]  # for x, y, u_x, u_y and γ

MAP_ROWS = 12  # for each group of modes: the real and imaginary parts of g₀, and of g for each deviation
FINEST_SLICE = 1e-3  # of the leg's slice time; particles closer than this arrive together
LEAST_WEIGHT = 1e-30  # gives a slice of weightless particles a centroid

# A slice's moments are Σ w times: 1; the five deviations and t; t²; x² + y²; and the square of γ's deviation.
WEIGHT, DEVIATIONS, TIME_SQUARED, OFFSET_SQUARED, ENERGY_SQUARED = 0, 1, 7, 8, 9
# Its kick: the centroid's five deviations and time; the changes of x, y, t, u_x, u_y and γ there; the derivatives of
# Δγ by the five deviations; and its first and second derivatives by t.
CENTROID, CENTROID_TIME, CHANGES, GAIN_SLOPES, CHIRP, CURVATURE = 0, 5, 6, 12, 17, 18


@inline
def _deviations(leg: Any, point: Any) -> Five:
    about = leg.reference
    return point[0] - about[0], point[1] - about[1], point[3] - about[2], point[4] - about[3], point[5] - about[4]


@inline
def _coupling(rows: Any, z: Five) -> Lanes:
    """One part of g(z), given that part's first row."""
    return (rows[0] + rows[2] * z[0] + rows[4] * z[1]) + (rows[6] * z[2] + rows[8] * z[3] + rows[10] * z[4])


@inline
def _add_products(sums: Five, rows: Any, with_real: Lanes, with_imaginary: Lanes) -> Five:
    """For each deviation, add Re g × with_real + Im g × with_imaginary."""
    return (
        sums[0] + rows[2] * with_real + rows[3] * with_imaginary,
        sums[1] + rows[4] * with_real + rows[5] * with_imaginary,
        sums[2] + rows[6] * with_real + rows[7] * with_imaginary,
        sums[3] + rows[8] * with_real + rows[9] * with_imaginary,
        sums[4] + rows[10] * with_real + rows[11] * with_imaginary,
    )


@inline
def _kick_slice(m: Arrays, leg: Any, z: Five, response: float, variance: float) -> tuple[Point, Point, float]:
    """Add the wake of a slice with that centroid and variance in time. `response` is −N mc².

    Returns the changes of a point at the centroid, and the derivatives of Δγ in the order of a slice's kick.
    """
    cavity, zero = m.cavities[leg.cavity], spread(0.0)
    gradient, gain = (zero, zero, zero, zero, zero), zero
    for number, first in enumerate(range(cavity.first_mode, cavity.last_mode, WIDTH)):
        rows, half = m.map_values + (leg.values + MAP_ROWS * number), 0.5 * response * group_of(m.loaded, first)
        real, imaginary, per_omega = _coupling(rows, z), _coupling(rows + 1, z), group_of(m.per_omega, first)
        p, x = group_of(m.present_p, first) + half * real, group_of(m.present_x, first) - half * imaginary
        gradient, gain = _add_products(gradient, rows, x * per_omega, p * per_omega), gain + real * p - imaginary * x
    dx, dy, dt = c * total(gradient[2]), c * total(gradient[3]), -total(gradient[4])
    # A shift across a solenoid's field lines changes the mechanical momentum.
    dux, duy = (
        2.0 * m.setup.solenoid * dy - c * total(gradient[0]),
        -2.0 * m.setup.solenoid * dx - c * total(gradient[1]),
    )
    z = z[0] + 0.5 * dx, z[1] + 0.5 * dy, z[2] + 0.5 * dux, z[3] + 0.5 * duy, z[4] + 0.5 * total(gain)

    slopes, gain, chirp, curvature = (zero, zero, zero, zero, zero), zero, zero, zero
    for number, first in enumerate(range(cavity.first_mode, cavity.last_mode, WIDTH)):
        rows, omega, loaded = (
            m.map_values + (leg.values + MAP_ROWS * number),
            group_of(m.omega, first),
            group_of(m.loaded, first),
        )
        real, imaginary, angle = _coupling(rows, z), _coupling(rows + 1, z), 0.5 * dt * omega
        real, imaginary = real - angle * imaginary, imaginary + angle * real
        half = 0.5 * response * loaded * (1.0 - 0.5 * variance * omega * omega)
        p, x = group_of(m.present_p, first) + half * real, group_of(m.present_x, first) - half * imaginary
        own = real * p - imaginary * x
        gain += own
        commit_group(m, first, p + half * real, x - half * imaginary, zero, response * (loaded - 1.0) * own)
        slopes = _add_products(slopes, rows, p, -x)
        chirp, curvature = chirp - omega * (real * x + imaginary * p), curvature - omega * omega * own
    slope = total(slopes[0]), total(slopes[1]), total(slopes[2]), total(slopes[3]), total(slopes[4])
    return (dx, dy, dt, dux, duy, total(gain)), (*slope, total(chirp)), total(curvature)


@inline
def _added(point: Point, by: Point) -> Point:
    return point[0] + by[0], point[1] + by[1], point[2] + by[2], point[3] + by[3], point[4] + by[4], point[5] + by[5]


@inline
def _changes(z: Five, time: float, kick: Any) -> Point:
    """Of one particle in a slice. By Panofsky and Wenzel, the slopes of Δγ give the other changes' rates."""
    dx, dy, dt, dux, duy, gain = read_six(kick + CHANGES, 1)
    late, slope, about = time - kick[CENTROID_TIME], kick + GAIN_SLOPES, kick + CENTROID
    gain += slope[0] * (z[0] - about[0]) + slope[1] * (z[1] - about[1]) + slope[2] * (z[2] - about[2])
    gain += slope[3] * (z[3] - about[3]) + slope[4] * (z[4] - about[4])
    gain += late * (kick[CHIRP] + 0.5 * late * kick[CURVATURE])
    dx, dy, dt = dx + c * late * slope[2], dy + c * late * slope[3], dt - late * slope[4]
    return dx, dy, dt, dux - c * late * slope[0], duy - c * late * slope[1], gain


@inline
def _count_slices(leg: Any, cavity: Any, duration: float) -> int:
    if duration <= FINEST_SLICE * leg.slice_time:
        return 1
    needed = duration / leg.slice_time
    cavity.worst_slice = max(cavity.worst_slice, needed / MOST_SLICES)
    return ceil(min(max(needed, min(needed / FINEST_SLICE, USUAL_SLICES)), MOST_SLICES))


@inline
def _sum_slices(m: Arrays, place: int, leg: Any, count: int, rate: float) -> None:
    bunch, stride = m.bunches[place], m.setup.stride
    for item in range(SLICE_MOMENTS * count):
        m.slice_sums[item] = 0.0
    for number in range(bunch.count):
        particle = column(m, place, number)
        point, weight = read_six(particle, stride), particle[WEIGHT_ROW * stride] + LEAST_WEIGHT
        z, time = _deviations(leg, point), point[2] - bunch.head
        sums = m.slice_sums + SLICE_MOMENTS * min(int(time * rate), count - 1)
        sums[WEIGHT] += weight
        own = weight * z[0], weight * z[1], weight * z[2], weight * z[3], weight * z[4], weight * time
        write_six(sums + DEVIATIONS, 1, _added(read_six(sums + DEVIATIONS, 1), own))
        sums[TIME_SQUARED] += weight * time * time
        sums[OFFSET_SQUARED] += weight * (z[0] * z[0] + z[1] * z[1])
        sums[ENERGY_SQUARED] += weight * z[4] * z[4]
    allreduce(m, m.slice_sums, m.slice_totals, SLICE_MOMENTS * count, m.mpi.sum)


@inline
def _bring_modes(m: Arrays, bunch: Any, cavity: Any, time: float) -> None:
    """To the moment which is that long after the bunch's head arrives."""
    offset = (bunch.head - (bunch.due - bunch.origin) * m.setup.step) + time
    move_modes(m, cavity, 2 * bunch.due, offset)
    commit_time(m, cavity, 2 * bunch.due, offset)


@inline
def _note_range(leg: Any, cavity: Any, offset_squared: float, energy_squared: float) -> None:
    """The reference stands halfway through the design kick, so the energy is judged halfway through the bunch's."""
    cavity.worst_offset = max(cavity.worst_offset, offset_squared * leg.offset_range)
    cavity.worst_energy = max(cavity.worst_energy, energy_squared * leg.energy_range)


@inline
def _pass_alone(m: Arrays, place: int) -> None:
    """A lone particle is its own slice, so nothing needs to be summed or expanded."""
    bunch, particle, stride = m.bunches[place], column(m, place, 0), m.setup.stride
    leg = m.legs[bunch.leg]
    _bring_modes(m, bunch, m.cavities[leg.cavity], 0.0)
    point, weight = read_six(particle, stride), particle[WEIGHT_ROW * stride]
    z = _deviations(leg, point)
    changes = _kick_slice(m, leg, z, -weight * abs(bunch.charge) * m.setup.rest_voltage, 0.0)[0]
    write_six(particle, stride, _added(point, changes))
    energy = z[4] + 0.5 * changes[5]
    _note_range(leg, m.cavities[leg.cavity], weight * (z[0] * z[0] + z[1] * z[1]), weight * energy * energy)


@kernel
def _pass_in_slices(m: Arrays, place: int) -> None:
    bunch, setup = m.bunches[place], m.setup
    leg = m.legs[bunch.leg]
    cavity, duration = m.cavities[leg.cavity], bunch.tail - bunch.head
    count = _count_slices(leg, cavity, duration)
    rate = count / duration if count > 1 else 0.0
    _sum_slices(m, place, leg, count, rate)

    offset_squared = energy_squared = 0.0
    for index in range(count):
        sums, kick = m.slice_totals + SLICE_MOMENTS * index, m.slice_kicks + SLICE_KICKS * index
        if sums[WEIGHT] == 0.0:
            continue
        share, means = 1.0 / sums[WEIGHT], read_six(sums + DEVIATIONS, 1)
        z, time = (
            (share * means[0], share * means[1], share * means[2], share * means[3], share * means[4]),
            share * means[5],
        )
        write_six(kick + CENTROID, 1, (*z, time))
        _bring_modes(m, bunch, cavity, time)
        response = -sums[WEIGHT] * abs(bunch.charge) * setup.rest_voltage
        variance = max(0.0, share * sums[TIME_SQUARED] - time * time)
        changes, slopes, kick[CURVATURE] = _kick_slice(m, leg, z, response, variance)
        write_six(kick + CHANGES, 1, changes)
        write_six(kick + GAIN_SLOPES, 1, slopes)
        half_gain = 0.5 * changes[5]
        offset_squared += sums[OFFSET_SQUARED]
        energy_squared += sums[ENERGY_SQUARED] + half_gain * (2.0 * means[4] + half_gain * sums[WEIGHT])
    _note_range(leg, cavity, offset_squared, energy_squared)

    for number in range(bunch.count):
        particle = column(m, place, number)
        point = read_six(particle, setup.stride)
        time = point[2] - bunch.head
        kick = m.slice_kicks + SLICE_KICKS * min(int(time * rate), count - 1)
        write_six(particle, setup.stride, _added(point, _changes(_deviations(leg, point), time, kick)))
    if bunch.count > 1:
        fill_last_group(m, place)


@inline
def pass_cavity(m: Arrays, place: int) -> None:
    """Kick a bunch whose points stand at the cavity's centre, and leave its wake in the modes."""
    if m.bunches[place].count == 1 and m.mpi.size == 1:
        _pass_alone(m, place)
    else:
        _pass_in_slices(m, place)
