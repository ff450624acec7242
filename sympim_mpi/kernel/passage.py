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
from sympim_mpi.kernel.field_layout import WIDTH
from sympim_mpi.kernel.layout import MOST_SLICES, SLICE_KICKS, SLICE_MOMENTS, USUAL_SLICES, Arrays
from sympim_mpi.kernel.modes import commit_group, commit_time, group_of, move_modes
from sympim_mpi.kernel.pool import WEIGHT_ROW, allreduce, column, fill_last_group, read_six, write_six

Five: TypeAlias = tuple[Any, Any, Any, Any, Any]  # for x, y, u_x, u_y and γ

MAP_ROWS = 12  # for each group of modes: the real and imaginary parts of g₀, and of g for each deviation
FINEST_SLICE = 1e-3  # of the leg's slice time; particles closer than this arrive together
LEAST_WEIGHT = 1e-30  # gives a slice of weightless particles a centroid

# A slice's moments are Σ w times: 1, the five deviations, t, t², x² + y², and the square of γ's deviation.
WEIGHT, DEVIATIONS, TIME, TIME_SQUARED, OFFSET_SQUARED, ENERGY_SQUARED = 0, 1, 6, 7, 8, 9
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
def _kick_slice(m: Arrays, leg: Any, z: Five, response: float, variance: float, kick: Any) -> None:
    """Find the kick of a slice with that centroid and variance in time, and add its wake. `response` is −N mc²."""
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
        if m.setup.macroparticles > 1:
            slopes = _add_products(slopes, rows, p, -x)
            chirp, curvature = chirp - omega * (real * x + imaginary * p), curvature - omega * omega * own
    write_six(kick + CHANGES, 1, (dx, dy, dt, dux, duy, total(gain)))
    if m.setup.macroparticles > 1:
        slope = total(slopes[0]), total(slopes[1]), total(slopes[2]), total(slopes[3]), total(slopes[4])
        write_six(kick + GAIN_SLOPES, 1, (*slope, total(chirp)))
        kick[CURVATURE] = total(curvature)


@inline
def _kicked(m: Arrays, point: Any, z: Five, time: float, kick: Any) -> Any:
    """A particle after its slice's kick. By Panofsky and Wenzel, the slopes of Δγ give the other changes' rates."""
    dx, dy, dt, dux, duy, gain = read_six(kick + CHANGES, 1)
    if m.setup.macroparticles > 1:
        late, slope = time - kick[CENTROID_TIME], kick + GAIN_SLOPES
        for item in range(5):
            gain += slope[item] * (z[item] - kick[CENTROID + item])
        gain += late * (kick[CHIRP] + 0.5 * late * kick[CURVATURE])
        dx, dy, dt = dx + c * late * slope[2], dy + c * late * slope[3], dt - late * slope[4]
        dux, duy = dux - c * late * slope[0], duy - c * late * slope[1]
    return point[0] + dx, point[1] + dy, point[2] + dt, point[3] + dux, point[4] + duy, point[5] + gain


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
        for item in range(5):
            sums[DEVIATIONS + item] += weight * z[item]
        sums[TIME] += weight * time
        sums[TIME_SQUARED] += weight * time * time
        sums[OFFSET_SQUARED] += weight * (z[0] * z[0] + z[1] * z[1])
        sums[ENERGY_SQUARED] += weight * z[4] * z[4]
    allreduce(m, m.slice_sums, m.slice_totals, SLICE_MOMENTS * count, m.mpi.sum)


@kernel
def pass_cavity(m: Arrays, place: int) -> None:
    """Kick a bunch whose points stand at the cavity's centre, and leave its wake in the modes."""
    bunch, setup = m.bunches[place], m.setup
    leg = m.legs[bunch.leg]
    cavity, duration = m.cavities[leg.cavity], bunch.tail - bunch.head
    count = _count_slices(leg, cavity, duration)
    rate = count / duration if count > 1 else 0.0
    _sum_slices(m, place, leg, count, rate)

    head = bunch.head - (bunch.due - bunch.origin) * setup.step  # after the step at which it is due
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
        move_modes(m, cavity, 2 * bunch.due, head + time)
        commit_time(m, cavity, 2 * bunch.due, head + time)
        response = -sums[WEIGHT] * abs(bunch.charge) * setup.rest_voltage
        _kick_slice(m, leg, z, response, max(0.0, share * sums[TIME_SQUARED] - time * time), kick)
        # The reference stands halfway through the design kick, so the slice is judged halfway through its own.
        half_gain = 0.5 * kick[CHANGES + 5]
        offset_squared += sums[OFFSET_SQUARED]
        energy_squared += sums[ENERGY_SQUARED] + half_gain * (2.0 * means[4] + half_gain * sums[WEIGHT])
    cavity.worst_offset = max(cavity.worst_offset, offset_squared * leg.offset_range)
    cavity.worst_energy = max(cavity.worst_energy, energy_squared * leg.energy_range)

    for number in range(bunch.count):
        particle = column(m, place, number)
        point = read_six(particle, setup.stride)
        time = point[2] - bunch.head
        kick = m.slice_kicks + SLICE_KICKS * min(int(time * rate), count - 1)
        write_six(particle, setup.stride, _kicked(m, point, _deviations(leg, point), time, kick))
    if bunch.count > 1:
        fill_last_group(m, place)
