"""The bunch that a deck describes, dealt to the ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.constants import c

from sympim_mpi.base.errors import InputError
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam import distributions
from sympim_mpi.beam.particles import (
    ID,
    UX,
    UY,
    UZ,
    WEIGHT,
    Table,
    X,
    Y,
    Z,
    chunks,
    emittance_of,
    kinetic,
    move,
    share,
    sort_by_z,
)
from sympim_mpi.builder.imported import about
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Beam
from sympim_mpi.kernel.driver import empty_table, room_for
from sympim_mpi.lattice.machine import BunchSizes

Draw = Callable[[Table, float], None]  # fills in the particles whose ids a table has, about a γ − 1


@dataclass
class Source:
    """The bunch at t = 0, as if drifting. Every bunch of a train is a copy of it."""

    storage: Table  # with the room and alignment that kernels need
    count: int  # on this rank
    total: int
    charge: float  # C, a magnitude
    means: Reals  # weighted, of x, y, z, u_x, u_y, u_z and γ − 1
    reference: Reals  # the reference particle's x, y, z, u_x, u_y, u_z
    wall_speed: float  # dz/dt, whose travel in one step is the macroparticle's length at the first wall

    @property
    def particles(self) -> Table:
        return self.storage[:, : self.count]


def speed_of(coordinates: Reals) -> float:
    """dz/dt in m/s."""
    return float(c * coordinates[UZ] / sqrt(1 + coordinates[UX:] @ coordinates[UX:]))


def stated_count(beam: Beam) -> int:
    """Macroparticles in a bunch; 0 if only a file can tell."""
    return len(beam.points) if beam.points else beam.macroparticles or 0


def build_source(beam: Beam, frequency: float | None, ranks: Ranks, draw: Draw | None = None) -> Source:
    """`frequency` is the rate of the periods into which a continuous beam is cut.

    A beam without sizes is a point, until its ring is known and gives the way to `draw` it.
    """
    if beam.file:
        storage, count, charge = _read(beam, ranks)
        total = int(ranks.sum(count))
        energy = None  # γ − 1, if it is stated
    else:
        total = stated_count(beam)
        count = share(total, ranks.rank, ranks.size)
        storage = empty_table(room_for(share(total, 0, ranks.size)))
        electronvolts = beam.kinetic_energy or (beam.voltage or 0.0) * beam.particle.charge_number
        energy = beam.gamma - 1 if beam.gamma else electronvolts / beam.particle.rest_energy
        charge = beam.current / frequency if beam.current is not None and frequency else beam.charge or 0.0
        with ranks.together():
            _generate(storage[:, :count], beam, total, energy, frequency, ranks, draw)

    sums = np.zeros(7)
    slowest = c
    for chunk in chunks(storage[:, :count]):
        chunk[X] += beam.offset_x
        chunk[Y] += beam.offset_y
        if beam.slope_x or beam.slope_y:
            slopes = chunk[UX] / chunk[UZ] + beam.slope_x, chunk[UY] / chunk[UZ] + beam.slope_y
            distributions.aim(chunk, np.linalg.norm(chunk[UX : UZ + 1], axis=0), *slopes)
        sums += (np.vstack([chunk[: UZ + 1], kinetic(chunk)]) * chunk[WEIGHT]).sum(axis=1)
        slowest = min(slowest, (c * chunk[UZ] / (1 + kinetic(chunk))).min())
    sort_by_z(storage[:, :count])
    means = ranks.sum(sums)

    # Stated figures are used where there are any, so that the phases do not depend on the sample.
    reference = np.array([means[X], means[Y], 0.0, 0.0, 0.0, 0.0])
    if energy is None:
        slopes = means[UX] / means[UZ], means[UY] / means[UZ]
        distributions.aim(reference, distributions.momentum_of(means[-1]), *slopes)
    else:
        distributions.aim(reference, distributions.momentum_of(energy), beam.slope_x, beam.slope_y)
        if not beam.points:
            reference[:Z] = beam.offset_x, beam.offset_y
    # Off a cathode, speeds differ so much that a longer macroparticle would let slow ones feel the field early.
    speed = speed_of(reference)
    slowest = -float(ranks.max(-slowest))
    wall_speed = speed if slowest > speed / 2 else slowest
    return Source(storage, count, total, charge, means, reference, wall_speed)


def bunch_sizes(source: Source, ranks: Ranks) -> BunchSizes:
    """Collective."""
    products = np.zeros((UZ, UZ))
    for chunk in chunks(source.particles):
        deviations = chunk[:UZ] - source.means[:UZ, None]
        products += (deviations * chunk[WEIGHT]) @ deviations.T
    moments = ranks.sum(products.ravel()).reshape(UZ, UZ)
    planes = [moments[np.ix_(plane, plane)] for plane in ([X, UX], [Y, UY])]
    emittance_x, emittance_y = (emittance_of(np.linalg.det(plane), plane.diagonal().prod()) for plane in planes)
    sigma_x, sigma_y, sigma_z = np.sqrt(moments.diagonal()[:UX]).tolist()
    return BunchSizes(sigma_x, sigma_y, emittance_x, emittance_y, sigma_z)


def _read(beam: Beam, ranks: Ranks) -> tuple[Table, int, float]:
    from sympim_mpi.formats.bunches.loading import load_bunch

    assert beam.file is not None
    with about("beam.file"):
        table, charge = load_bunch(beam.file, beam.particle, ranks, beam.file_page, beam.file_columns)
    charge = charge if beam.charge is None else beam.charge
    if charge is None:
        raise InputError(f'beam.charge: missing, and {beam.file} states no charge. Add it, like "100 pC".')
    storage = empty_table(room_for(share(int(ranks.sum(table.shape[1])), 0, ranks.size)))
    return storage, move(table, storage, ranks), charge


def _generate(
    table: Table, beam: Beam, total: int, energy: float, frequency: float | None, ranks: Ranks, draw: Draw | None
) -> None:
    momentum = distributions.momentum_of(energy)
    points = np.array(beam.points or ())
    planes = []
    for sigma, beta, alpha, emittance in (
        (beam.sigma_x, beam.beta_x, beam.alpha_x, beam.emittance_x / momentum),
        (beam.sigma_y, beam.beta_y, beam.alpha_y, beam.emittance_y / momentum),
    ):
        planes.append((sqrt(beta * emittance) if beta else sigma or 0.0, emittance, alpha))
    first = ranks.rank
    for chunk in chunks(table):
        ids = first + ranks.size * np.arange(chunk.shape[1])
        first = ids[-1] + ranks.size
        chunk[ID] = ids
        chunk[WEIGHT] = 1 / total
        chunk[UZ] = momentum
        if draw:
            draw(chunk, energy)
        elif beam.form == "points":
            chunk[: Z + 1] = points[ids].T
        elif beam.form == "gaussian":
            sigma_z = beam.sigma_z or 0.0
            distributions.gaussian(chunk, beam.seed, energy, planes, sigma_z, beam.energy_spread, beam.chirp)
        else:
            assert frequency is not None
            speed = c * momentum / (1 + energy) / sqrt(1 + beam.slope_x**2 + beam.slope_y**2)
            distributions.stream(chunk, beam.seed, total, beam.radius or 0.0, speed / frequency)
