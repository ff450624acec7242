"""The coefficients of a passage map, in the thin model and in the linear one.

Either is a drift to the cavity's centre, a matrix, one kick, a matrix and a drift to the exit. The kick is that of
kernel/passage.py. The matrices hold what the cavity's design field does to the optics beyond that kick.

    thin     Each coupling is the transit integral of a rigid particle. A lumped mode has that of its stated R/Q.
    linear   Each coupling is what a particle leaves in the mode when it is tracked through the design field.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import hypot, inf, pi
from typing import NamedTuple

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.cavity.eigenmodes import Eigenmodes, Reals
from sympim_mpi.cavity.evaluate import patterns
from sympim_mpi.cavity.selection import select
from sympim_mpi.kernel.thick.layout import AZ
from sympim_mpi.lattice.element_maps import drift_map
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.focusing import UNFOCUSED, Acceleration, about_centre, across, corrections, of_point
from sympim_mpi.lattice.optics import symplectic
from sympim_mpi.lattice.physics import ACROSS, KINETIC, TIME, Physics, Point
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Setting, Station
from sympim_mpi.lattice.thick import SAME_SPEED, field_of, patience, rounded_speed
from sympim_mpi.lattice.tracing import Tracer, differentiate, jacobian, nudged, poisson_tensor

DEVIATIONS = [*ACROSS, KINETIC]  # the rows of a point on which a coupling depends
NUDGE = 1e-4  # in radians of the highest mode; central differences err by about its square
TEST_CHARGE = 1e-40  # C, too little for a particle to feel its own wake
NEAR_AXIS = 0.05  # rad of the highest mode; a reference particle within this has a map about the axis
SHARED_ERROR = 3e-4  # relative, by which a map may be off because it was made for another energy
SHARED_SLIP = 0.02  # rad over the transit, by which a real field's frequency may differ from that of the shared map
OFFSET_RANGE = 0.5  # rad of the highest mode, up to which a map holds
ENERGY_RANGE = 0.05  # the same in relative momentum


@dataclass(frozen=True)
class PassageMap:
    """In the cavity's own frame, for a reference particle that reaches the centre at t = 0."""

    couplings: Amplitudes  # [6, mode], as in route.KickCouplings
    centre: Reals  # the point about which it is made, on arrival at the centre
    before: Reals  # the matrix there, which is transverse and acts about the cavity's axis
    kick: Reals  # what the design field's kick adds to that point
    after: Reals  # the matrix after the kick: about the axis in the thin model, and about that point in the linear one
    shift: Reals  # what that matrix adds to the point itself

    def figures(self) -> Reals:
        vectors = [self.centre, self.kick, self.shift]
        return np.concatenate([self.before.ravel(), self.after.ravel(), *vectors, self.couplings.ravel().view(float)])

    @classmethod
    def from_figures(cls, figures: Reals) -> "PassageMap":
        before, after = figures[:72].reshape(2, 6, 6)
        centre, kick, shift = figures[72:90].reshape(3, 6)
        return cls(figures[90:].view(complex).reshape(6, -1), centre, before, kick, after, shift)


def design_kick(physics: Physics, couplings: Amplitudes, omega: Reals, design: Amplitudes, offsets: Reals) -> Reals:
    """The kernel's kick for test particles, as [6, particle]. Offsets count from the point halfway through the kick."""
    fields = design[:, None] * np.exp(1j * omega[:, None] * offsets[TIME])
    slopes = couplings[1:].T
    z = offsets[DEVIATIONS]
    by_x, by_y, by_ux, by_uy, by_gamma = (couplings[1:] @ (fields / omega[:, None])).imag
    gain = ((couplings[0, :, None] + slopes @ z) * fields).real.sum(axis=0)
    twist = 2 * physics.solenoid * c
    kick = np.array([c * by_ux, c * by_uy, -by_gamma, twist * by_uy - c * by_x, -twist * by_ux - c * by_y, gain])
    halfway = (couplings[0, :, None] + slopes @ (z + kick[DEVIATIONS] / 2)) * (1 + 0.5j * omega[:, None] * kick[TIME])
    kick[KINETIC] = (halfway * fields).real.sum(axis=0)
    return kick


class _Request(NamedTuple):
    """All that a map depends on, so that equal cavities and the cases of a scan can share it."""

    physics: Physics
    cavity: Eigenmodes
    frequencies: tuple[float, ...]  # Hz, at which the modes turn
    design: tuple[complex, ...]  # √J, when the reference particle is at the centre
    centre: Point
    settings: tuple[Setting, ...]


class PassageMaps:
    """Makes the maps of one machine."""

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        self._made: dict[tuple[object, ...], list[tuple[_Request, PassageMap]]] = {}

    def of(self, station: Station, centre: Point, design: Amplitudes, first_speed: float) -> PassageMap:
        """For a reference particle that reaches the centre like this and meets those amplitudes there."""
        cavity = station.cavity
        frequencies = _frequencies(station, centre.speed, design)
        settings = tuple(setting._replace(key="") for setting in station.settings)
        request = _Request(
            self.physics, cavity, tuple(frequencies), tuple(design), _expansion_point(station, centre), settings
        )
        try:
            if station.model == "thin":
                made = self._thin(request, first_speed, is_focusing_tracked(self.physics, station))
            else:
                made = self._shared(request, with_couplings=True)
        except _Lost:
            raise InputError(
                f"{station.key}: the reference particle is lost or turned back in this cavity, so no map can "
                f"be made about its way. Check the phase, the field, the offsets and the aperture."
            ) from None
        if station.focusing and design.any():
            made = _with_stated_focusing(self.physics, station, made, design)
        # A lumped mode is defined by its R/Q at its own frequency, so its coupling follows the scatter.
        is_scattered = cavity.column("lumped") & (design == 0)
        ratios = np.where(is_scattered, station.frequencies / cavity.column("frequency"), 1.0)
        return replace(made, couplings=made.couplings * ratios ** (cavity.column("azimuthal") + 0.5))

    def _thin(self, request: _Request, first_speed: float, focuses: bool) -> PassageMap:
        physics, cavity, centre = request.physics, request.cavity, request.centre
        frequencies = np.array(request.frequencies)
        design = np.array(request.design)
        transits = thin_transits(cavity, frequencies, centre.full_speed, first_speed, centre.x, centre.y)
        couplings = np.zeros((6, len(frequencies)), complex)
        couplings[:3] = -np.sign(physics.species.charge) / physics.species.rest_voltage * transits[1:]
        kick = _kick_at_expansion_point(physics, couplings, 2 * pi * frequencies, design)
        before = after = np.eye(6)
        if focuses and design.any():
            # The real field that gives a rigid particle the same voltage, for the matrix that tracking finds.
            real = cavity.transit(centre.full_speed * cavity.column("frequency") / frequencies)
            real = real * np.exp(-1j * pi * frequencies * cavity.length / centre.full_speed)
            design = design * np.divide(transits[0], real, out=np.ones(len(real), complex), where=real != 0)
            tracked = self._shared(request._replace(design=tuple(design)), with_couplings=False)
            # The other modes must feel the offset that the beam really has at the centre.
            before, whole = (_symplectic(request, of_point(across(part))) for part in (tracked.before, tracked.after))
            after = whole @ np.linalg.inv(before)
        return PassageMap(couplings, np.array(centre), before, kick, after, np.zeros(6))

    def _shared(self, request: _Request, *, with_couplings: bool) -> PassageMap:
        """The tracked map; or that of an earlier passage, if it met the same field at nearly the same energy."""
        centre = request.centre
        design = np.array(request.design)
        key = (request.cavity, request.frequencies, *np.array(centre)[ACROSS], with_couplings)
        # What changes with the energy is the share of it that is gained, and the slip against light.
        slip = pi * max(request.frequencies) * request.cavity.length / (centre.speed * (1 + centre.kinetic) ** 2)
        for earlier, made in self._made.setdefault(key, [])[:-5:-1]:
            ratio = earlier.centre.momentum / centre.momentum
            gain = np.abs(made.couplings[0] * design).sum() / centre.kinetic + abs(made.shift[KINETIC]) / centre.kinetic
            is_near = abs(ratio - 1) <= min(0.1, SHARED_ERROR / (gain + slip))
            is_scalable = ratio == 1 or not made.kick[ACROSS].any()
            if is_near and is_scalable and np.abs(design - earlier.design).max() <= 1e-6 * np.abs(design).max():
                by_slope = np.array([1, 1, 1, ratio, ratio, 1])[:, None]
                return replace(made, couplings=made.couplings * by_slope, centre=np.array(centre))
        made = _track(request, with_couplings)
        self._made[key].append((request, made))
        return made


def is_focusing_tracked(physics: Physics, station: Station) -> bool:
    """Whether a thin cavity takes its focusing from a particle that is tracked through its field."""
    return physics.transverse and bool(station.settings) and not (station.is_point or station.focusing)


def _with_stated_focusing(physics: Physics, station: Station, made: PassageMap, design: Amplitudes) -> PassageMap:
    """The map with the focusing that the cavity's lattice file gives it."""
    assert station.focusing
    leaving = made.centre + made.kick + made.shift
    gain = leaving[KINETIC] - made.centre[KINETIC]
    passage = Acceleration(station.length, made.centre[KINETIC], gain, abs(made.couplings[0] @ design))
    if not Point(*leaving).is_moving:
        return made  # the walk along the path refuses it
    before, after = about_centre(physics, station.focusing, passage)
    if station.model == "thin":
        return replace(made, before=of_point(before), after=of_point(after))
    field_to_centre, _ = about_centre(physics, UNFOCUSED, passage)
    entering, correction = map(of_point, corrections((before, after), field_to_centre, across(made.after)))
    shift = made.shift + (correction - np.eye(6)) @ leaving
    return replace(made, before=entering, after=correction @ made.after, shift=shift)


class _Lost(Exception):
    pass


def _expansion_point(station: Station, centre: Point) -> Point:
    """The reference particle in the cavity's frame; or the axis, if that is near enough for the map to be shared."""
    centre = centre._replace(x=centre.x - station.x, y=centre.y - station.y, time=0.0)
    apart = hypot(centre.x, centre.y) + hypot(centre.ux, centre.uy) / centre.uz * station.length / 2
    # On the axis, a mode with m ≥ 2 has no coupling that is linear in the offset.
    limit = NEAR_AXIS / (10 if (station.cavity.column("azimuthal") > 1).any() else 1)
    is_near = apart * 2 * pi * station.frequencies.max() / centre.speed < limit
    return centre._replace(x=0.0, y=0.0, ux=0.0, uy=0.0) if is_near else centre


def _frequencies(station: Station, speed: float, design: Amplitudes) -> Reals:
    """Those at which the couplings are found. A mode keeps that of its kind, unless its own is too far from it."""
    nominal = station.cavity.column("frequency")
    is_near = 2 * pi * np.abs(station.frequencies - nominal) * station.length / speed < SHARED_SLIP
    return np.where((design == 0) & (is_near | station.cavity.column("lumped")), nominal, station.drive_frequencies)


def ranges(station: Station, made: PassageMap) -> tuple[float, float]:
    """The rms offset in m, and the deviation in γ, up to which the map holds."""
    centre = Point(*made.centre)
    modes = station.cavity.modes
    is_frozen = station.model == "linear" or not np.array_equal(made.after, np.eye(6))
    # A stiff beam meets a voltage that is exactly constant or linear across a lumped monopole or dipole.
    is_exact = not is_frozen and all(mode.lumped and mode.azimuthal < 2 and mode.design_beta == 1 for mode in modes)
    offset = inf if is_exact else OFFSET_RANGE * centre.speed / (2 * pi * station.frequencies.max())
    depends_on_energy = is_frozen or not all(mode.lumped for mode in modes)
    if station.model == "thin" and not is_frozen and centre.kinetic > 100:
        depends_on_energy = False
    return offset, ENERGY_RANGE * centre.momentum * centre.full_speed / c if depends_on_energy else inf


def focusing_slope(physics: Physics, visit: Visit) -> float:
    """|∂²Δγ/∂x²| of the design field at its largest, in 1/m². It sets how the focusing changes along a bunch."""
    assert isinstance(visit.item, Station)
    assert visit.kick
    station = visit.item
    speed = visit.entry.full_speed
    design = np.abs(visit.kick.design)
    nudge = NEAR_AXIS * speed / (2 * pi * station.frequencies.max())
    right, left = (thin_transits(station.cavity, station.frequencies, speed, speed, x)[2] for x in (nudge, -nudge))
    return float(design @ np.abs(right - left) / (2 * nudge * physics.species.rest_voltage))


def thin_transits(
    cavity: Eigenmodes, frequencies: Reals, speed: float, first_speed: float, x: float = 0.0, y: float = 0.0
) -> Amplitudes:
    """[(the leading T, and T, ∂T/∂x and ∂T/∂y at that place), mode], with phases that count from the centre.

    As in other thin-lens codes, the phase that the leading T has on the first passage goes into the mode's own.
    """

    def at(velocity: float) -> Amplitudes:
        # Speeds are rounded to what changes no phase by over 1e-5 rad, so that a linac's cavities share the integrals.
        grid = 1e5 * (1 + 2 * pi * frequencies.max() * cavity.length / c)
        slowness = np.where(
            cavity.column("lumped"), 1 / cavity.column("design_beta"), round(c / velocity * grid) / grid
        )
        turning = np.where(cavity.column("lumped"), cavity.column("frequency"), frequencies)
        return _transits(cavity, tuple(2 * pi * turning * slowness / c), x, y)

    result: Amplitudes = at(speed) * np.exp(-1j * np.angle(at(first_speed)[0]) * ~cavity.column("coupled"))
    return result


@lru_cache(256)
def _transits(cavity: Eigenmodes, wavenumbers: tuple[float, ...], x: float, y: float) -> Amplitudes:
    k = np.array(wavenumbers)
    result = np.zeros((4, len(k)), complex)
    if AZ not in cavity.components:
        return result
    component = cavity.components[AZ]
    nudge = NUDGE / k.max()
    result[0] = cavity.transit(2 * pi * cavity.column("frequency") / k)
    pairs, which = np.unique([component.parts["profile"], component.parts["mode"]], axis=1, return_inverse=True)
    transits = component.transits(pairs[0], k[pairs[1]])[which.ravel()]
    places = x + nudge * np.array([0, 1, -1, 0, 0]), y + nudge * np.array([0, 0, 0, 1, -1])
    values = np.zeros((len(k), 5), complex)
    np.add.at(values, component.parts["mode"], transits[:, None] * patterns(component, AZ, component.parts, *places))
    result[1] = values[:, 0]
    result[2:] = (values[:, 1::2] - values[:, 2::2]).T / (2 * nudge)
    centred: Amplitudes = result * np.exp(-0.5j * k * cavity.length)
    return centred


def _kick_at_expansion_point(physics: Physics, couplings: Amplitudes, omega: Reals, design: Amplitudes) -> Reals:
    """The design kick on the particle that is halfway through it at the point about which the couplings hold."""
    kick = np.zeros(6)
    for _ in range(4 if couplings[1:, design != 0].any() else 1):
        kick = design_kick(physics, couplings, omega, design, _start_of(kick)[:, None])[:, 0]
    return kick


def _as_tracked(physics: Physics, tracked: Amplitudes, omega: Reals, design: Amplitudes) -> tuple[Amplitudes, Reals]:
    """The g₀ with which the kernel gives the reference particle its tracked wake and gain; and that particle's kick.

    The tracked coupling already holds the slip in the design field, so it is what the kernel must find halfway through
    the kick: (g₀ + g_γ miss/2)(1 + iω Δt/2), where the kernel's first estimate of the gain is too high by `miss`.
    """
    kick = design_kick(physics, tracked, omega, design, np.zeros((6, 1)))[:, 0]  # only the gain depends on g₀
    kick[KINETIC] = (tracked[0] @ design).real
    halfway = tracked[0] / (1 + 0.5j * omega * kick[TIME])
    by_gamma = tracked[-1]
    on_arrival = halfway - kick[DEVIATIONS] @ tracked[1:] / 2
    miss = ((on_arrival @ design).real - kick[KINETIC]) / (1 + (by_gamma @ design).real / 2)
    return halfway - by_gamma * miss / 2, kick


def _start_of(kick: Reals) -> Reals:
    """That particle's offsets before the kick. Time counts from its arrival."""
    return np.where(np.arange(6) == TIME, 0.0, -kick / 2)


def _natural_sizes(request: _Request) -> Reals:
    """The change of each coordinate of a point that moves the particle by about a radian of the highest mode."""
    centre = request.centre
    omega = 2 * pi * max(request.frequencies)
    wavenumber = omega / centre.speed
    phases = 1 + wavenumber * request.cavity.length
    slip = phases / (1 + centre.kinetic) ** 2
    slope = centre.uz / phases
    return np.array([1 / wavenumber, 1 / wavenumber, 1 / omega, slope, slope, centre.kinetic / (1 + slip)])


def _listening_station(request: _Request, listeners: int) -> tuple[Station, Amplitudes]:
    """A cavity with that many of the modes empty, followed by copies of the excited ones; and its amplitudes.

    The copies carry the design field, so that no deposit is lost in its round-off.
    """
    design = np.array(request.design)
    excited = np.flatnonzero(design).tolist()
    numbers = [*range(listeners), *excited]
    settings = tuple(
        setting._replace(mode=listeners + excited.index(setting.mode))
        for setting in request.settings
        if setting.mode in excited
    )
    frequencies = np.array(request.frequencies)[numbers]
    cavity = select(request.cavity, tuple(numbers))
    station = Station(0, "", "", "thick", cavity, frequencies, frequencies, np.full(len(numbers), inf), settings)
    return station, np.concatenate([np.zeros(listeners), design[excited]])


@lru_cache(1024)
def _track(request: _Request, with_couplings: bool) -> PassageMap:
    """The linear model's map. Without couplings, `after` and `shift` are all that the cavity does, and `before` is the
    matrix as far as its centre.
    """
    physics, centre = request.physics, request.centre
    frequencies = np.array(request.frequencies)
    design = np.array(request.design)
    listeners = len(design) if with_couplings else 0
    station, amplitudes = _listening_station(request, listeners)

    nudges = NUDGE * _natural_sizes(request)
    # A whole step leaves the particle's place within a step, on which the step's error depends, as it is.
    nudges[TIME] = min(physics.clock.step, 0.01 / frequencies[design != 0].max(initial=frequencies.min()))
    points = nudged(centre, nudges)
    to_entrance = [drift_map(-request.cavity.length / 2)]

    speed = exit_speed = rounded_speed(centre.speed)
    for _ in range(2):  # again with the macroparticle's length at the exit, if the cavity changes the speed
        field = field_of(physics, station.cavity, (speed, exit_speed))
        tracer = Tracer.of_cavity(physics, station, field, to_entrance, to_entrance)
        most_steps = patience(physics, station, field, centre)
        trace = partial(tracer.trace, amplitudes=amplitudes, charge=TEST_CHARGE, most_steps=most_steps)
        ends, left = trace(points, weights=np.eye(13)[0])
        if not np.isfinite(ends).all():
            raise _Lost
        exit_speed = Point(*ends[:, 0]).speed
        if abs(exit_speed / speed - 1) < SAME_SPEED:
            break
    matrix = _symplectic(request, jacobian(ends, nudges))
    start, change = points[:, 0], ends[:, 0] - points[:, 0]
    if not with_couplings:
        tracer = Tracer.of_cavity(physics, station, field, to_entrance, to_centre=True)
        halfway = tracer.trace(points, amplitudes, most_steps=most_steps).points
        if not np.isfinite(halfway).all():
            raise _Lost
        no_couplings = np.zeros((6, len(design)), complex)
        return PassageMap(no_couplings, start, jacobian(halfway, nudges), np.zeros(6), matrix, change)

    deposits = [left]
    for row in DEVIATIONS:  # a pair of opposite charges leaves the derivative
        deposits.append(trace(points[:, [1 + row, 7 + row]], weights=np.array([0.5, -0.5]) / nudges[row]).amplitudes)
    # Δa = −N mc² g*, for a charge with the species' sign.
    per_particle = -np.sign(physics.species.charge) / (TEST_CHARGE * physics.species.rest_voltage)
    couplings = per_particle * np.array(deposits)[:, :listeners].conj()
    omega = 2 * pi * frequencies
    couplings[0], kick = _as_tracked(physics, couplings, omega, design)
    kick_of = partial(design_kick, physics, couplings, omega, design)
    _, of_kick = differentiate(lambda offsets: offsets + kick_of(offsets), _start_of(kick), nudges)
    return PassageMap(couplings, start, np.eye(6), kick, matrix @ np.linalg.inv(of_kick), change - kick)


def _symplectic(request: _Request, matrix: Reals) -> Reals:
    """A tracked matrix, without what the step and the finite differences have left."""
    sizes = _natural_sizes(request)
    ratios = np.outer(sizes, 1 / sizes)
    result: Reals = ratios * symplectic(matrix / ratios, poisson_tensor(request.physics) / np.outer(sizes, sizes))
    return result
