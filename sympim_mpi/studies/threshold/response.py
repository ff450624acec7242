"""How small deviations of the beam and of the modes drive one another, from the maps that tracking uses.

A cavity with n moving modes has 2n *resonances*: the amplitudes a = P + iωQ, and then their conjugates. Both are
needed, because a beam that comes in bunches cannot tell a frequency from its alias. An amplitude is that which the
free mode has when the reference particle is at the cavity's centre.

A particle's deviations are taken back along its orbit to the start of the route. What a kick in one passage makes it
leave in a later one is then the product of a row and a column, however far apart they are.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import pi

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.progress import Counter
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.element_maps import ElementMap
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.passage_map import DEVIATIONS, design_kick
from sympim_mpi.lattice.physics import KINETIC, TIME, Physics
from sympim_mpi.lattice.route import KickCouplings, Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.tracing import carry, differentiate, poisson_tensor

NUDGE = 1e-4  # in radians of the highest mode; central differences err by about its square
_WORST_CONDITION = 1e13  # of the matrix from the start; it leaves three digits


@dataclass
class Response:
    """Of one passage, for each particle of the sample."""

    visit: Visit
    station: Station
    kick: Amplitudes  # [particle, 6, resonance]: the deviations that an amplitude causes
    wake: Amplitudes  # [particle, resonance, 6]: what deviations leave, per coulomb
    deposit: Amplitudes  # [particle, moving mode]: what the undisturbed particle leaves, per coulomb
    gains: Reals  # [mode]: the largest change of γ that 1 √J gives the bunch's centre


def exponents(station: Station) -> Amplitudes:
    """λ = iω − 1/τ of every mode."""
    return np.asarray(2j * pi * station.frequencies * station.ringing - station.rates, complex)


def responses(machine: Machine, points: Reals) -> Iterator[Response]:
    """Those of all passages in order, for particles that start from those points, as [particle, 6]."""
    physics, route = machine.physics, machine.route
    wavenumber = 2 * pi * machine.of_all_modes("frequencies").max() / c
    points = points.T.copy()
    alive = np.ones(points.shape[1], bool)
    from_start = np.tile(np.eye(6), (len(alive), 1, 1))
    visits = iter(route.cavity_visits)
    passes = dict.fromkeys(route.stations, 0)
    since_last_kick: list[ElementMap] = []
    counter = Counter("Linearising passage", len(route.cavity_visits))
    for leg in route.legs:
        since_last_kick += leg.maps
        if not (leg.kick and leg.station):
            continue
        counter.count()
        visit = next(visits)
        passes[leg.station] += 1
        where = f"{leg.station.key}: pass {passes[leg.station]}"
        nudges = _nudges(wavenumber, visit.entry.momentum, min(visit.entry.kinetic, points[KINETIC].min()))

        points, transport = differentiate(partial(carry, physics, since_last_kick), points, nudges)
        since_last_kick = []
        alive &= ~_lost(transport, alive, where)
        # A particle that was lost goes on as a copy of the centre, which adds nothing.
        points = np.where(alive, points, points[:, :1])
        transport[~alive] = transport[0]
        from_start = transport @ from_start

        about = np.insert(leg.kick.about, TIME, visit.centre_time)[:, None]
        kicked, of_kick = differentiate(partial(_kicked, physics, leg.station, leg.kick, about), points, nudges)
        halfway = (points + kicked) / 2 - about
        kick, wake, deposit, gains = _exchange(machine, visit, leg.station, halfway, points[TIME] - visit.centre_time)
        to_halfway = (np.eye(6) + of_kick) / 2 @ from_start
        from_start = of_kick @ from_start
        to_start = _inverse(from_start, nudges, where)
        weight = alive[:, None, None]
        yield Response(visit, leg.station, to_start @ kick, weight * wake @ to_halfway, weight[:, 0] * deposit, gains)
        points = kicked


def _nudges(wavenumber: float, momentum: float, kinetic: float) -> Reals:
    """For the coordinates of a point."""
    place = 0.01 / wavenumber
    slope = 0.01 * momentum
    return NUDGE * np.array([place, place, 1 / (c * wavenumber), slope, slope, 0.01 * kinetic])


def _kicked(physics: Physics, station: Station, kick: KickCouplings, about: Reals, points: Reals) -> Reals:
    """The points after the kick of the design field."""
    excited = np.flatnonzero(kick.design)
    omega = 2 * pi * station.drive_frequencies[excited]
    return points + design_kick(physics, kick.couplings[:, excited], omega, kick.design[excited], points - about)


def _lost(matrices: Reals, alive: NDArray[np.bool_], where: str) -> NDArray[np.bool_]:
    """Which particles have no matrix, since they or their neighbours did not get through."""
    lost = np.asarray(~np.isfinite(matrices).all(axis=(1, 2)))
    if lost[0]:
        raise InputError(
            f"{where} loses the bunch's centre, or all but, even with no current. "
            "Check the phases, the arcs' times, the offsets and the apertures."
        )
    if (alive & lost).any():
        warn(f"{where} loses a part of the bunch, which counts up to there.")
    return lost


def _inverse(matrices: Reals, sizes: Reals, where: str) -> Reals:
    """Of each particle's matrix. In units of those sizes, the coordinates are alike, and it inverts well."""
    ratios = np.outer(sizes, 1 / sizes)
    with suppress(np.linalg.LinAlgError):
        inverses = np.linalg.inv(matrices / ratios)
        if (np.abs(matrices / ratios) @ np.abs(inverses))[0].max() < _WORST_CONDITION:
            result: Reals = inverses * ratios
            return result
    raise InputError(
        f"{where} is reached by a matrix that is singular, or that magnifies the beam a millionfold, so the search "
        "would lose all its digits. Check the optics with `route`."
    )


def _exchange(
    machine: Machine, visit: Visit, station: Station, halfway: Reals, late: Reals
) -> tuple[Amplitudes, Amplitudes, Amplitudes, Reals]:
    """The kernel's kick and deposit, to first order, for particles that are so `late` and have those deviations.

    They are the arrays of a `Response`, but not yet taken back to the start of the route.
    """
    assert visit.kick
    moving = station.moving_modes
    species = machine.physics.species
    couplings = visit.kick.couplings[0] + halfway[DEVIATIONS].T @ visit.kick.couplings[1:]  # [particle, mode]
    omega = 2 * pi * station.frequencies[moving]
    poles = exponents(station)[moving]
    # The gradient of g e^{iωt}. The kick is c J ∇S, with S = Im(g a)/ω.
    gradient = np.empty((len(late), 6, len(moving)), complex)
    gradient[:, DEVIATIONS] = visit.kick.couplings[1:, moving]
    gradient[:, TIME] = 1j * omega * couplings[:, moving]
    kick = c * poisson_tensor(machine.physics) @ gradient / (1j * omega)
    per_coulomb = -np.sign(species.charge) * species.rest_voltage
    left = per_coulomb * np.concatenate([gradient, couplings[:, None, moving]], axis=1).conj()

    # A circuit's P and ωQ are not quite the real and imaginary parts of an amplitude that rotates.
    stretch = 1 / station.ringing[moving]
    skew = np.sqrt(stretch**2 - 1)
    kick = kick.real + 1j * (skew * kick.real + stretch * kick.imag)
    left = left.real + (skew + 1j) * left.imag / stretch
    left[:, TIME] = -poles * left[:, -1]
    turned = np.exp(poles * late[:, None, None])
    kick *= turned
    left /= turned
    wake = left[:, :-1].transpose(0, 2, 1)
    kicks = np.concatenate([kick, kick.conj()], axis=2) / 2
    wakes = np.concatenate([wake, wake.conj()], axis=1)
    return kicks, wakes, left[:, -1], np.abs(couplings[0])
