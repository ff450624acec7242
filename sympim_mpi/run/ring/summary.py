"""The part of a run's summary under "ring"."""

from math import degrees, pi, sqrt
from typing import Any

import numpy as np

from sympim_mpi.base.errors import warn
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.closed_route import PLANES, StorageRing
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import KINETIC, TIME
from sympim_mpi.ring.growth import Motion
from sympim_mpi.ring.verdict import DAMPING_TIMES, MANY_LOST, Losses, Verdict, judge
from sympim_mpi.run.ring.equilibrium import bunch_columns, describe_equilibrium, telling_profiles
from sympim_mpi.run.ring.motions import Motions
from sympim_mpi.run.ring.records import SIZES, Records, mean_of_known

_SETTLED = 0.75  # the figures of the fill are means over the turns after this share of the run
_ALIKE = 1e-3  # relative, within which the rates of all modes are the same
_NO_RATE = 1e-10  # in a turn
_HEATED = 0.02  # by which the energy spread may exceed that of radiation, beyond its noise
_MODES_DRAWN = 3  # of each motion


def describe_ring(
    machine: Machine, ring: StorageRing, centres: Reals, step: int, lost: int, energies: Reals
) -> dict[str, Any]:
    """At that step of the clock, with so many macroparticles lost, and those energies in the resonant modes."""
    fill, revolution = ring.fill, ring.fill.period
    done = int(np.clip((step // machine.slots.steps_apart - fill.filled[-1]) // ring.slots, 0, ring.turns))
    records = Records.of(machine, ring, centres)
    recorded = Motions(machine, ring, records)
    motions = recorded.all()
    verdict = _verdict(machine, ring, recorded, motions, lost)
    columns = _fill_columns(machine, ring, recorded)
    phases = columns["phase_deg"][np.isfinite(columns["phase_deg"])]
    equilibrium = ring.equilibrium if ring.starts_settled else None
    if equilibrium:
        columns |= {f"equilibrium_{name}": values for name, values in bunch_columns(equilibrium).items()}
    return {
        "turns": done,
        "revolution_time_s": revolution,
        "slots": ring.slots,
        "bunches": len(fill.filled),
        "fill_is_even": fill.repeats() == len(fill.filled),
        "current_A": fill.current,
        "tune_x": float(ring.tunes[0]),
        "tune_y": float(ring.tunes[1]),
        "synchrotron_tune": ring.design_tune or None,
        "momentum_compaction": ring.momentum_compaction,
        "synchronous_phase_deg": None if ring.synchronous_phase is None else degrees(ring.synchronous_phase),
        "verdict": {
            "state": verdict.state,
            "reason": verdict.reason,
            "shows_growth": verdict.shows_growth,
            "plane": verdict.motion,
            **_rate_fields(verdict.mode, verdict.rate, verdict.uncertainty, revolution),
        },
        **{name: _number(mean_of_known(columns[name])) for name in ("energy_offset_eV", *SIZES)},
        "phase_spread_deg": float(np.ptp(phases)) if len(phases) else None,
        "fastest": {motion.name: _fastest(motion, verdict) for motion in motions if motion.name in PLANES},
        "coupled_bunch_modes": [row for motion in motions[: len(PLANES)] for row in _mode_rows(motion)],
        "bunch_length_modes": [row for motion in motions[len(PLANES) :] for row in _mode_rows(motion)],
        "strongest_modes": [row for motion in motions for row in _strongest(motion, ring)],
        "passive_modes": _passive_modes(machine, ring, energies),
        "fill": [
            {"slot": int(slot)} | dict(zip(columns, map(_number, values), strict=True))
            for slot, *values in zip(fill.filled, *columns.values(), strict=True)
        ],
        "equilibrium": equilibrium and describe_equilibrium(machine, equilibrium),
        "profiles": telling_profiles(equilibrium) if equilibrium else [],
    }


def _number(value: float | Reals) -> float | None:
    return float(value) if np.isfinite(value) else None


def _verdict(machine: Machine, ring: StorageRing, recorded: Motions, motions: list[Motion], lost: int) -> Verdict:
    """With a warning for what must not pass unseen, though no rate shows it."""
    turns, charges = recorded.records.turns, np.nan_to_num(recorded.records.charges).sum(axis=1)
    share = lost / (machine.macroparticles * len(ring.fill.filled))
    later = charges[turns >= turns.max(initial=0) / 4]
    losses = Losses(share, go_on=share > 0.5 or bool(len(later) and later[-1] < later[0]))
    verdict = judge(motions, losses)
    is_calm = verdict.state != "unstable" and not verdict.shows_growth and share <= MANY_LOST
    if is_calm and (heating := _heating(machine, ring, recorded)):
        verdict = Verdict("undecided", heating, "z", shows_growth=True)
    if verdict.state == "unstable" and verdict.rate is None:
        warn(f"ring: the beam is unstable. {verdict.reason}")
    elif verdict.state == "undecided" and verdict.shows_growth:
        warn(f"ring: the beam may be unstable. {verdict.reason}")
    return verdict


def _heating(machine: Machine, ring: StorageRing, recorded: Motions) -> str:
    """What to say of an energy spread that has risen above that of radiation, or stays there."""
    turns, spreads = recorded.records.turns, recorded.energy_spread
    natural = ring.beam.energy_spread if ring.beam else 0.0
    if not (natural and len(turns) and ring.is_driven(PLANES.index("z"))):
        return ""
    # What is left of a beam that was injected with more, if only radiation acts on it.
    left = max(np.nan_to_num(spreads[:32].max()) ** 2 - natural**2, 0.0) * np.exp(-2 * ring.decrements[-1] * turns)
    is_late = turns >= _SETTLED * turns[-1]
    excess = float(mean_of_known((spreads / np.sqrt(natural**2 + left))[is_late])) - 1
    # All bunches have the same noise until radiation has renewed it.
    bunches = len(ring.fill.filled) if ring.decrements[-1] * turns[-1] > DAMPING_TIMES else 1
    samples = machine.macroparticles * bunches * (1 + ring.decrements[-1] * np.ptp(turns[is_late]))
    if not excess > _HEATED + 3 / (2 * sqrt(samples)):
        return ""
    return (
        f"The energy spread is {100 * excess:.2g} % above that of radiation. That is an instability within the "
        f"bunch, or the shot noise of only {machine.macroparticles:,} macroparticles in a broad mode. Take four "
        "times as many: what noise adds then falls to a quarter."
    )


def _rate_fields(mode: int | None, rate: float | None, uncertainty: float | None, revolution: float) -> dict[str, Any]:
    def per_second(value: float | None) -> float | None:
        return None if value is None else _number(value / revolution)

    return {"mode": mode, "growth_rate_per_s": per_second(rate), "uncertainty_per_s": per_second(uncertainty)}


def _mode_rows(motion: Motion) -> list[dict[str, Any]]:
    return [
        {"plane": motion.name, **_rate_fields(mode, rate, uncertainty, motion.fill.period), "not_measured": reason}
        for mode, (rate, uncertainty, reason) in enumerate(zip(*motion.fitted, strict=True))
    ]


def _fastest(motion: Motion, verdict: Verdict) -> dict[str, Any]:
    """The fastest of the measured modes is not the fastest, if another has grown."""
    rates, uncertainties, _ = motion.fitted
    measured = int(np.isfinite(rates).sum())
    found: tuple[int | None, float | None, float | None] = None, None, None
    if verdict.motion == motion.name and verdict.mode is not None and not np.isfinite(rates[verdict.mode]):
        found = verdict.mode, verdict.rate, verdict.uncertainty
    elif measured:
        mode, slowest = int(np.nanargmax(rates)), int(np.nanargmin(rates))
        allowed = _ALIKE * abs(rates[mode]) + 2 * (uncertainties[mode] + uncertainties[slowest])
        is_alike = measured > 1 and rates[mode] < 0 and rates[mode] - rates[slowest] <= allowed
        is_alike |= max(rates[mode], -rates[slowest]) < _NO_RATE
        found = None if is_alike else mode, rates[mode], uncertainties[mode]
    return _rate_fields(*found, motion.fill.period) | {"modes_measured": measured}


def _strongest(motion: Motion, ring: StorageRing) -> list[dict[str, Any]]:
    """The amplitudes of the modes that have moved most, turn by turn: in √m, in deg of the RF, or as a share."""
    if not (motion.is_shaken and motion.is_driven) and not (motion.sizes > motion.floors).any():
        return []
    scale = degrees(2 * pi * ring.rf_frequency / ring.design.speed) if motion.name == "z" else 1.0
    sizes = motion.sizes[motion.turns >= motion.turns.max(initial=0) / 2]
    return [
        {
            "plane": motion.name,
            "mode": mode,
            "turns": motion.turns.astype(int).tolist(),
            "amplitudes": [float(f"{scale * size:.4g}") for size in motion.sizes[:, mode]],
            "noise": _number(scale * mean_of_known(motion.floors[-4:, mode])),
        }
        for mode in np.argsort(-(sizes**2).sum(axis=0), kind="stable")[:_MODES_DRAWN].tolist()
    ]


def _passive_modes(machine: Machine, ring: StorageRing, energies: Reals) -> list[dict[str, Any]]:
    listed = zip(machine.describe_modes(energies), ring.volts[machine.is_resonant].tolist(), strict=True)
    return [
        {"cavity": mode["cavity"], "name": mode["name"], "voltage_V": volts * sqrt(2 * mode["energy_J"])}
        for mode, volts in listed
        if volts
    ]


def _fill_columns(machine: Machine, ring: StorageRing, recorded: Motions) -> dict[str, Reals]:
    """Each bunch's means over the last quarter of the run."""
    records = recorded.records
    is_late = records.turns >= _SETTLED * records.turns.max(initial=0)
    times = records.centres[is_late, 0, :, TIME]
    if not (recorded.is_excited or recorded.has_strayed):  # without noise, the oscillation can be taken out
        times = times + recorded.amplitudes[is_late, :, -1].real / ring.design.speed
    phases = 360 * ring.rf_frequency * times
    sizes = records.sizes[is_late, 0]
    columns = {
        "charge_C": mean_of_known(records.charges[-1:]),
        "phase_deg": mean_of_known(phases),
        "phase_error_deg": _standard_error(phases),
        "swing_deg": mean_of_known(np.degrees(recorded.swings[is_late])),
        "energy_offset_eV": machine.physics.species.rest_energy
        * mean_of_known(records.centres[is_late, 0, :, KINETIC]),
        **dict(zip(SIZES, mean_of_known(sizes).T, strict=True)),
        "sigma_t_error_s": _standard_error(sizes[..., SIZES.index("sigma_t_s")]),
    }
    return columns | _from_the_sums(machine, ring, records.sums[is_late], records.turns[is_late])


def _from_the_sums(machine: Machine, ring: StorageRing, sums: Reals, turns: Reals) -> dict[str, Reals]:
    """The phases and lengths with their errors from all turns between those, if the kernel has summed them."""
    counts, times, variances = np.moveaxis(np.diff(sums, axis=0), -1, 0)  # [stretch between two records, bunch]
    if len(counts) < 2 or not (np.nan_to_num(counts).max(axis=1) > 0).all():
        return {}
    total = mean_of_known(counts)
    lengths = np.sqrt(mean_of_known(variances) / total)
    # A sample's own length wanders with the damping time, which may be far longer than a stretch.
    wander = lengths / (2 * sqrt(machine.macroparticles)) / sqrt(1 + ring.decrements[-1] * np.ptp(turns))
    return {
        "phase_deg": 360 * ring.rf_frequency * mean_of_known(times) / total,
        "phase_error_deg": 360 * ring.rf_frequency * _standard_error(times / counts),
        "sigma_t_s": lengths,
        "sigma_t_error_s": np.fmax(_standard_error(np.sqrt(variances / counts)), wander),
    }


def _standard_error(samples: Reals) -> Reals:
    """Of the mean of each column."""
    error: Reals = np.sqrt(
        mean_of_known((samples - mean_of_known(samples)) ** 2) / (np.isfinite(samples).sum(axis=0) - 1)
    )
    return error
