"""How small deviations of the beam and of the modes drive one another, from the maps that tracking uses.

A cavity with n moving modes has 2n *resonances*: the amplitudes a = P + iωQ, and then their conjugates. Both are
needed, because a beam that comes in bunches cannot tell a frequency from its alias. An amplitude is that which the
free mode has when the reference particle is at the cavity's centre.

A particle's deviations are taken back along its orbit to the start of the route. What a kick in one passage makes it
leave in a later one is then the product of a row and a column, however far apart they are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import pi

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.progress import Counter
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.elements import ElementMap
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.passage_map import DEVIATIONS, design_kick
from sympim_mpi.lattice.physics import KINETIC, TIME
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.tracing import carry, poisson_tensor

NUDGE = 1e-4  # in radians of the highest mode; central differences err by about its square
_IN_METRES = np.array([1, 1, c, 1, 1, 1])  # makes a point's time a length, so that its matrices invert well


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


def moving_modes(station: Station) -> NDArray[np.int_]:
    """The modes that take part. The others are held at their field, or too damped to ring."""
    return np.flatnonzero((station.rates > 0) & (station.ringing > 0) & ~station.regulated)


def measure(machine: Machine, points: Reals) -> list[Response]:
    """The responses of all passages in order, for particles that start from those points, as [particle, 6]."""
    physics, route, responses = machine.physics, machine.route, list[Response]()
    wavenumber = 2 * pi * machine.of_all_modes("frequencies").max() / c
    points, alive = points.T.copy(), np.ones(len(points), bool)
    from_start = np.tile(np.eye(6), (len(alive), 1, 1))
    visits, passes, pending = iter(route.passages), dict.fromkeys(route.stations, 0), list[ElementMap]()
    counter = Counter("Linearising passage", len(route.passages))
    for leg in route.legs:
        pending += leg.maps
        if not (leg.kick and leg.station):
            continue
        counter.count()
        visit, station = next(visits), leg.station
        passes[station] += 1
        nudges = NUDGE * np.array(
            [0.01 / wavenumber] * 2 + [1 / (c * wavenumber)] + [0.01 * visit.entry.momentum] * 2 + [0.0]
        )
        nudges[KINETIC] = 0.01 * NUDGE * min(visit.entry.kinetic, points[KINETIC].min())
        ends, matrices = _differentiate(lambda own, maps=pending: carry(physics, maps, own), points, nudges)
        lost = np.asarray(~np.isfinite(matrices).all(axis=(1, 2)))
        _note_losses(alive, lost, f"{station.key}: pass {passes[station]}")
        # A particle that was lost goes on as a copy of the centre, which adds nothing.
        points, matrices[~alive], pending = np.where(alive, ends, ends[:, :1]), matrices[0], []
        from_start = matrices @ from_start

        about = np.insert(leg.kick.about, TIME, visit.centre_time)[:, None]
        design = leg.kick.design
        excited = np.flatnonzero(design)
        omega = 2 * pi * station.drive_frequencies[excited]
        kick_of = partial(design_kick, physics, leg.kick.couplings[:, excited], omega, design[excited])
        ends, matrices = _differentiate(lambda own, at=about, of=kick_of: own + of(own - at), points, nudges)
        halfway, late = (points + ends) / 2 - about, points[TIME] - visit.centre_time
        kick, wake, deposit, gains = _exchange(machine, visit, station, halfway, late)
        to_halfway, from_start = (np.eye(6) + matrices) / 2 @ from_start, matrices @ from_start
        back = np.linalg.inv(from_start * _IN_METRES[:, None] / _IN_METRES) / _IN_METRES[:, None] * _IN_METRES
        weight = alive[:, None, None]
        responses.append(
            Response(visit, station, back @ kick, weight * wake @ to_halfway, weight[:, 0] * deposit, gains)
        )
        points = ends
    return responses


def _differentiate(function: Callable[..., Reals], points: Reals, nudges: Reals) -> tuple[Reals, Reals]:
    """A map's results for points as [6, particle], and its matrix at each of them."""
    offsets = np.hstack([np.zeros((6, 1)), np.diag(nudges), -np.diag(nudges)])
    ends = function((points[:, :, None] + offsets[:, None]).reshape(6, -1)).reshape(6, -1, 13)
    return ends[:, :, 0], ((ends[:, :, 1:7] - ends[:, :, 7:]) / (2 * nudges)).transpose(1, 0, 2)


def _note_losses(alive: NDArray[np.bool_], lost: NDArray[np.bool_], where: str) -> None:
    if lost[0]:
        raise InputError(
            f"{where} loses the bunch's centre, or all but, even with no current. "
            "Check the phases, the arcs' times, the offsets and the apertures."
        )
    if (alive & lost).any():
        warn(f"{where} loses a part of the bunch, which counts up to there.")
    alive &= ~lost


def _exchange(
    machine: Machine, visit: Visit, station: Station, halfway: Reals, late: Reals
) -> tuple[Amplitudes, Amplitudes, Amplitudes, Reals]:
    """The kernel's kick and deposit, to first order, for particles that are so `late` and have those deviations."""
    assert visit.kick
    moving, species = moving_modes(station), machine.physics.species
    couplings = visit.kick.couplings[0] + halfway[DEVIATIONS].T @ visit.kick.couplings[1:]  # [particle, mode]
    omega, poles = 2 * pi * station.frequencies[moving], exponents(station)[moving]
    # The gradient of g e^{iωt}. The kick is c J ∇S, with S = Im(g a)/ω.
    gradient = np.empty((len(late), 6, len(moving)), complex)
    gradient[:, DEVIATIONS], gradient[:, TIME] = visit.kick.couplings[1:, moving], 1j * omega * couplings[:, moving]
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
    kick, left = kick * turned, left / turned
    wake = left[:, :-1].transpose(0, 2, 1)
    both = np.concatenate([kick, kick.conj()], axis=2) / 2, np.concatenate([wake, wake.conj()], axis=1)
    return *both, left[:, -1], np.abs(couplings[0])
