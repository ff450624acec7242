"""How much the results owe to the part of a thick cavity's wake that is not causal.

A mode fills the whole cavity at once, so a particle feels a part of those behind it. In nature the higher modes and the
Coulomb field cancel that. The estimate is for a Gaussian bunch with the beam's first sizes, along the reference orbit.
"""

from collections import Counter
from collections.abc import Mapping
from math import hypot
from typing import Any, NamedTuple

import numpy as np

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.cavity.short_range import Curve
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.route import Visit
from sympim_mpi.lattice.station import Station
from sympim_mpi.lattice.wakes import TrackedWakes, causal_poles, is_loaded

NOTICEABLE = 0.1  # of a reported figure
_NEGLIGIBLE = 0.1  # eV, of a kick or a spread
_MOST_STEPS = 1e5  # for the test particles; with more, the estimate would take minutes
_PLACES = np.linspace(-3.0, 3.0, 25)  # along the bunch, in rms lengths
_SHARES = np.exp(-(_PLACES**2) / 2) / np.exp(-(_PLACES**2) / 2).sum()


class Excess(NamedTuple):
    """What one passage gives a bunch beyond the causal wake of the same modes."""

    kick: float  # eV/c
    energy_spread: float  # eV, rms
    emittance: float  # m, normalised; it adds to the beam's in quadrature


def check_causality(machine: Machine, beam: Mapping[str, Any]) -> None:
    """Against the summary's figures for the last bunch. A deck that asks for A_z alone has chosen the paper's model."""
    sizes = machine.initial_sizes
    if not (sizes and machine.physics.transverse and machine.route.sections) or beam["emittance_growth_x_m"] is None:
        return
    kick, spread = hypot(beam["kick_x_eV"], beam["kick_y_eV"]), beam["energy_spread_eV"]
    emittance = max(sizes.emittance_x + beam["emittance_growth_x_m"], sizes.emittance_y + beam["emittance_growth_y_m"])
    passages = Counter(visit.item.key for visit in machine.route.cavity_visits)
    for key, excess in excesses(machine).items():
        if not sizes.sigma_z and any(
            said.startswith(f"{key}:") and "kicks itself" in said for said in machine.warnings
        ):
            continue  # `check_lumped_shapes` has told of it
        # The spread adds up from cavity to cavity. The kicks do not, since the optics lie between them.
        added_spread = passages[key] * excess.energy_spread
        changed = []
        if excess.kick > NOTICEABLE * kick + _NEGLIGIBLE:
            changed.append(f"{with_unit(excess.kick, 'eV', 2)}/c of kick")
        if added_spread > NOTICEABLE * spread + _NEGLIGIBLE:
            changed.append(f"{with_unit(added_spread, 'eV', 2)} of energy spread")
        if emittance and hypot(emittance, excess.emittance) > (1 + NOTICEABLE) * emittance:
            changed.append(f"{with_unit(excess.emittance, 'm', 2)} of emittance")
        if changed:
            warn(
                f"{key}: in thick tracking a bunch's wake on itself is not causal, which adds or takes about "
                f'{" and ".join(changed)}. Give the cavity a short_range wake, or set model = "linear".'
            )
            return


def excesses(machine: Machine) -> dict[str, Excess]:
    """For the first passage through each table's cavity, if that is thick and has no short-range wake."""
    sizes, species = machine.initial_sizes, machine.physics.species
    if not (sizes and machine.slots.charge and machine.beam_power is None):
        return {}
    sigma_t = sizes.sigma_z / machine.route.visits[0].entry.speed
    charge = abs(machine.slots.charge * species.charge_number)  # turns V/C into eV
    found = {}
    for key, visit in machine.route.first_visits.items():
        station = visit.item
        assert isinstance(station, Station)
        if not visit.field or station.short_range or not is_loaded(station).any():
            continue
        span = visit.exit.time - visit.entry.time + 9 * sigma_t + 1 / station.frequencies.max()
        if span > _MOST_STEPS * machine.physics.clock.step:
            continue
        try:
            along = _along_bunch(machine, visit, station, sigma_t)
        except InputError:  # its test particles are lost, which must not cost a finished run its results
            continue
        kicks, emittances = [], []
        for plane, offset, size in zip(
            ("xx", "yy"), np.subtract(visit.entry[:2], station.axis), sizes[:2], strict=True
        ):
            focusing = charge * along[f"focus_{plane}"]
            kick = offset * (charge * along[plane] + focusing)
            kicks.append(_SHARES @ kick)
            emittances.append(size * hypot(_rms(kick), size * _rms(focusing)) / species.rest_energy)
        found[key] = Excess(hypot(*kicks), charge * _rms(along["z"]), max(emittances))
    return found


def _rms(values: Reals) -> float:
    return float(np.sqrt(_SHARES @ (values - _SHARES @ values) ** 2))


def _along_bunch(machine: Machine, visit: Visit, station: Station, sigma_t: float) -> dict[str, Reals]:
    """The tracked potential less the causal one, by channel."""
    tracker = TrackedWakes(machine.physics, 9 * sigma_t)
    tracked = tracker.curves(tracker.figures(visit))
    poles = causal_poles(machine.physics, visit, station)
    behind = np.linspace(0, 9 * sigma_t or machine.physics.clock.step, 257)
    along = {}
    for channel in ("z", "xx", "yy", "focus_xx", "focus_yy"):
        along[channel] = np.zeros(len(_PLACES))
        if channel in tracked:
            along[channel] += tracked[channel].mean_over_gaussian(sigma_t * _PLACES, sigma_t)
        if channel in poles:
            along[channel] -= Curve(behind, poles[channel].wake(behind)).mean_over_gaussian(sigma_t * _PLACES, sigma_t)
    return along
