"""A bunch from a file, brought to one time with its centre of charge at z = 0."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.constants import c

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import ID, UX, UY, UZ, WEIGHT, X, Y, Z
from sympim_mpi.beam.species import Species
from sympim_mpi.formats.bunches import read_bunch
from sympim_mpi.formats.bunches.stored import TIME, StoredBunch

# No coordinate in SI or in mc comes near this, and below it no product here can overflow.
_LARGEST = 1e30
# Up to this share of the charge may stand still or move backwards, as strays do.
_STRAY_SHARE = 0.01
# The least energy along z of a particle at a cathode, in eV: far below thermal, but enough to reach z = 0.
_EMISSION_ENERGY = 1e-6


def load_bunch(
    path: Path,
    species: Species,
    ranks: Ranks,
    page: int | None = None,
    columns: tuple[str, ...] | None = None,
) -> tuple[NDArray[np.float64], float | None]:
    """This rank's consecutive part of the particles, and the file's charge in C, if any. Collective."""
    # What overflows in a damaged file is found by the check that follows.
    with ranks.together(), np.errstate(all="ignore"):
        bunch = read_bunch(path, species, page, columns, ranks.rank, ranks.size)
        _check_values(path, bunch)
    if ranks.sum(bunch.table.shape[1]) == 0:
        raise InputError(f"{path}: has no live particle. Use another bunch.")
    charge = _share_charge(path, bunch, ranks)
    _nudge_off_cathode(path, bunch.table, species, ranks)
    table, kept_share = _drop_strays(path, bunch, ranks)
    _drift_to_one_time(path, table, ranks)
    counts = ranks.gather(table.shape[1])
    table[ID] = sum(counts[: ranks.rank]) + np.arange(table.shape[1])
    return table, charge * kept_share if charge else None


def _check_values(path: Path, bunch: StoredBunch) -> None:
    for row in bunch.table:
        if (bad := np.flatnonzero(~(np.abs(row) < _LARGEST))).size:
            raise InputError(
                f"{path}, {bunch.place(bad[0])}: a coordinate or the weight of this particle is not finite, "
                "or is absurdly large. Mend it or remove it."
            )
    if bunch.charge is not None and not bunch.charge < _LARGEST:
        raise InputError(f"{path}: the charge that it states is not a finite number. Write the file again.")


def _share_charge(path: Path, bunch: StoredBunch, ranks: Ranks) -> float | None:
    """Turn the weights into shares of the charge, and return that charge."""
    weight = bunch.table[WEIGHT]
    if ranks.max([int((weight > 0).any()), int((weight < 0).any())]).all():
        raise InputError(f"{path}: its weights have both signs, but a bunch has one species. Give them one sign.")
    np.abs(weight, out=weight)
    total, count = ranks.sum([weight.sum(), len(weight)])
    weight[:] = weight / total if total > 0 else 1 / count
    in_coulombs, stated = ranks.gather((bunch.weights_in_coulombs, bunch.charge))[0]
    return float(total) if in_coulombs else stated


def _nudge_off_cathode(path: Path, table: NDArray[np.float64], species: Species, ranks: Ranks) -> None:
    """Let particles that are emitted with pz = 0 move, since their emission time becomes a distance."""
    if ranks.max([table[Z].max(initial=-np.inf), -table[Z].min(initial=np.inf)]).sum() > 0:
        return
    least = np.sqrt(2 * _EMISSION_ENERGY / species.rest_energy)
    resting = np.abs(table[UZ]) < least
    if count := ranks.sum(resting.sum()):
        table[UZ, resting] = least
        warn(
            f"{path}: {count} of the particles are emitted with pz = 0. "
            f"They are given {_EMISSION_ENERGY:g} eV along z, so that they enter at their times."
        )


def _drop_strays(path: Path, bunch: StoredBunch, ranks: Ranks) -> tuple[NDArray[np.float64], float]:
    """The particles that move forwards, as only they can be drifted into a cavity, and their share."""
    stray = bunch.table[UZ] <= 0
    count, share = ranks.sum([stray.sum(), bunch.table[WEIGHT, stray].sum()])
    if count == 0:
        return bunch.table, 1.0
    first = next(place for place in ranks.gather(bunch.place(int(stray.argmax())) if stray.any() else "") if place)
    fact = f"{path}, {first}: pz ≤ 0 for {count:.0f} of the particles, with {100 * share:.3g} % of the charge."
    if share > _STRAY_SHARE:
        raise InputError(f"{fact} A bunch must move towards +z. Remove them, or check the sign of pz.")
    warn(f"{fact} They are left out.")
    table = np.compress(~stray, bunch.table, axis=1)
    table[WEIGHT] /= 1 - share
    return table, float(1 - share)


def _drift_to_one_time(path: Path, table: NDArray[np.float64], ranks: Ranks) -> None:
    """Move each particle along its straight path, to the time when the centre of charge is at the mean z."""
    weight = table[WEIGHT]
    time = table[TIME]
    for row in (table[Z], time):
        # Subtracting a value of the row first is exact for a short bunch far from the origin.
        row -= ranks.max(row.max(initial=-np.inf))
        row -= ranks.sum(weight @ row)
    rate = c / np.sqrt(1 + table[UX] ** 2 + table[UY] ** 2 + table[UZ] ** 2)  # velocity per unit of u
    flux = weight * rate * table[UZ]
    speed, moment, z_variance, t_variance = ranks.sum(
        [flux.sum(), flux @ time, weight @ table[Z] ** 2, weight @ time**2]
    )
    if not speed > 0:
        raise InputError(f"{path}: its bunch does not move along z. Check the unit of its momenta.")
    # Where speed and time are correlated, the centre passes at the mean of the times weighted by speed.
    # Moving the origin of time there, and not that of z, keeps all differences of arrival time at z = 0.
    time -= moment / speed
    rate *= time
    for position, momentum in ((X, UX), (Y, UY), (Z, UZ)):
        table[position] -= rate * table[momentum]

    by_z, by_time, length = np.sqrt([z_variance, speed**2 * t_variance, ranks.sum(weight @ table[Z] ** 2)])
    if min(by_z, by_time) > 0.01 * max(by_z, by_time):
        warn(
            f"{path}: the particles differ both in z (rms {by_z:.3g} m) "
            f"and in time (rms {np.sqrt(t_variance):.3g} s). "
            f"Drifted to one time, the bunch is {length:.3g} m long (rms). If they are in fact at one time "
            "already, remove the times from the file."
        )
