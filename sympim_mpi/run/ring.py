"""What a ring's summary says of its beam, from the bunches' centres at the end of the recorded turns."""

from math import degrees, gcd, pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.base.errors import warn
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.layout import BUNCH_COLUMNS, SAMPLES_PER_OCTAVE
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.physics import KINETIC, TIME
from sympim_mpi.lattice.ring import PLANES, Ring
from sympim_mpi.run.growth import FEWEST_SAMPLES, fit_growth, mixing_of, mode_amplitudes

_KEPT = ("pass", "slot", "charge_C", "x_m", "y_m", "time_s", "px_eV", "py_eV", "kinetic_energy_eV")
_COLUMNS = [BUNCH_COLUMNS.index(name) for name in _KEPT]
_LINEAR_SWING = 0.5  # rad of the RF, beyond which synchrotron motion is no longer linear
_NOISE_MARGIN = 5  # times the rms of noise, which a mode must exceed
_LEAST_LOSS = 0.01  # of a bunch's charge, after which its modes are no longer those of the fill
_ROUND_OFF, _LEAST_SWING = 1e-14, 1e-7  # √m of a transverse amplitude, and rad of the RF; less is no motion
_HIDDEN_GROWTH = 1.5  # factor on an amplitude, which must not pass without a rate or a warning
_SETTLED = 0.75  # the phases along the fill are means over the turns after this share of the run


def centres_of(ring: Ring, bunch_rows: Reals) -> Reals:
    """Of the kernel's rows, what the summary needs: the turns that kernel/ring.py records by default."""
    turns, monitors = np.divmod(bunch_rows[:, BUNCH_COLUMNS.index("pass")].astype(np.int64), ring.monitors)
    spacing = 2 ** np.maximum(1, np.frexp(turns // SAMPLES_PER_OCTAVE)[1].astype(np.int64) - 1)
    return bunch_rows[(monitors == ring.monitors - 1) & (turns % spacing < 2)][:, _COLUMNS]


def describe_ring(machine: Machine, ring: Ring, centres: Reals, step: int) -> dict[str, Any]:
    """The part of the summary under "ring", at that step of the clock."""
    slots, revolution = machine.slots, ring.slots / machine.physics.clock.slot_frequency
    filled = slots.slot_of(np.arange(slots.filled_before(slots.count or 0)))
    nominal = np.array(slots.pattern)[filled % len(slots.pattern)]
    done = int(np.clip((step // slots.steps_apart - filled[-1]) // ring.slots, 0, ring.turns))
    turns, charges, points = _pairs(machine, ring, centres, filled)
    # The change from one turn to the next is free of each bunch's own equilibrium.
    changes = points[:, 1] - points[:, 0]
    per_change = np.where(ring.tunes > 0, 1 / np.expm1(2j * pi * np.where(ring.tunes > 0, ring.tunes, 0.5)), 0)
    amplitudes = changes @ ring.amplitudes.T * per_change  # [turn, bunch, plane]
    to_phase = 2 * pi * ring.rf_frequency / ring.design.speed
    swings = to_phase * np.abs(amplitudes[..., 2])

    spacing = gcd(ring.slots, *np.diff(filled).tolist())
    count, places = ring.slots // spacing, (filled - filled[0]) // spacing
    is_even = bool(len(filled) == count and (nominal == nominal[0]).all())
    is_whole = (charges >= (1 - _LEAST_LOSS) * charges[:1]).all(axis=1)
    is_linear = np.logical_and.accumulate(is_whole & (swings < _LINEAR_SWING).all(axis=1))
    floors = _floors(machine, ring, turns * revolution, changes, np.abs(per_change))
    modes, fastest, mixing = [], {}, mixing_of(nominal, places, count)
    for plane, name in enumerate(PLANES):
        found = mode_amplitudes(amplitudes[..., plane], places, count, float(ring.tunes[plane]))
        products = np.nan_to_num(swings).max(axis=1) * (name == "z")
        rates, uncertainties, reasons = fit_growth(turns, found, floors[:, plane], products, is_linear, mixing)
        for mode, (rate, uncertainty, reason) in enumerate(zip(rates, uncertainties, reasons, strict=True)):
            reason = reason if ring.tunes[plane] else "no synchrotron motion"
            modes.append({
                "plane": name,
                "mode": mode,
                "growth_rate_per_s": None if reason else float(rate / revolution),
                "uncertainty_per_s": None if reason else float(uncertainty / revolution),
                "not_measured": reason,
            })  # fmt: skip
        measured = [own for own in modes[-count:] if not own["not_measured"]]
        best = max(measured, key=lambda own: own["growth_rate_per_s"], default={})  # type: ignore[arg-type, return-value]
        fastest[name] = {key: best.get(key) for key in ("mode", "growth_rate_per_s", "uncertainty_per_s")}
        fastest[name]["modes_measured"] = len(measured)
        if (best.get("growth_rate_per_s") or 0.0) <= 2 * (best.get("uncertainty_per_s") or 0.0):  # type: ignore[operator]
            sizes = np.fmax(np.abs(found.own).max(axis=1), np.nanmax(floors[:, plane], initial=0.0))
            _check_hidden_growth(name, turns[is_whole], sizes[is_whole])

    late = turns >= _SETTLED * turns.max(initial=0)
    phases = np.degrees(to_phase * (ring.design.speed * points[:, 0, :, TIME] + amplitudes[..., 2].real))
    energies = machine.physics.species.rest_energy * points[late, 0, :, KINETIC]
    columns = charges[-1:], phases[late], np.degrees(swings[late]), energies
    fill = [
        {"slot": int(slot)} | dict(zip(("charge_C", "phase_deg", "swing_deg", "energy_offset_eV"), own, strict=True))
        for slot, *own in zip(filled, *map(_means, columns), strict=True)
    ]
    found_phases = [own["phase_deg"] for own in fill if own["phase_deg"] is not None]
    return {
        "turns": done,
        "revolution_time_s": revolution,
        "slots": ring.slots,
        "bunches": len(filled),
        "fill_is_even": is_even,
        "current_A": float(abs(slots.charge) * nominal.sum() / revolution),
        "tune_x": float(ring.tunes[0]),
        "tune_y": float(ring.tunes[1]),
        "synchrotron_tune": ring.design_tune or None,
        "momentum_compaction": ring.momentum_compaction,
        "synchronous_phase_deg": None if ring.synchronous_phase is None else degrees(ring.synchronous_phase),
        "energy_offset_eV": _means(energies.reshape(-1, 1))[0],
        "phase_spread_deg": float(np.ptp(found_phases)) if found_phases else None,
        "fastest": fastest,
        "coupled_bunch_modes": modes,
        "fill": fill,
    }


def _check_hidden_growth(plane: str, turns: Reals, sizes: Reals) -> None:
    """For a plane in which no mode was found to grow, given the strongest mode's amplitude on those turns."""
    early = turns <= turns.max(initial=0) / 4
    if len(turns) > FEWEST_SAMPLES and (factor := sizes.max() / sizes[early].max()) > _HIDDEN_GROWTH:
        warn(
            f"ring: the bunches' oscillation in {plane} has grown {factor:.3g} times since the first quarter of the "
            "run, though no mode's growth rate could be measured. The beam may be unstable. Take more turns."
        )


def _means(values: Reals) -> list[float | None]:
    """Of each column, over the turns on which it has a value."""
    counts = np.isfinite(values).sum(axis=0).tolist()
    sums = np.where(np.isfinite(values), values, 0.0).sum(axis=0).tolist()
    return [own / count if count else None for own, count in zip(sums, counts, strict=True)]


def _pairs(machine: Machine, ring: Ring, centres: Reals, filled: NDArray[np.int_]) -> tuple[Reals, Reals, Reals]:
    """The first turn of each recorded pair, the charges as [pair, bunch], and the bunches' deviations from the design
    particle as [pair, turn, bunch, row of a point]. What is missing is not a number.
    """
    turns, slots = centres[:, 0].astype(np.int64) // ring.monitors, centres[:, 1].astype(np.int64)
    origins = machine.delay + (slots + turns * ring.slots) * machine.slots.steps_apart * machine.physics.clock.step
    deviations = centres[:, 3:] / np.repeat([1.0, machine.physics.species.rest_energy], 3)
    deviations[:, TIME] -= origins
    firsts, pairs = np.unique(turns - turns % 2, return_inverse=True)
    table = np.full((len(firsts), 2, len(filled), 7), np.nan)
    table[pairs, turns % 2, np.searchsorted(filled, slots)] = np.column_stack([centres[:, 2], deviations - ring.design])
    # A run that has been stopped may be in the middle of its latest pair.
    present = np.isfinite(table[:, 1, :, 0]).sum(axis=1)
    keep = len(firsts) - bool(len(firsts) and present[-1] < present[-2:][0].clip(1))
    return firsts[:keep].astype(float), table[:keep, 1, :, 0], table[:keep, ..., 1:]


def _floors(machine: Machine, ring: Ring, times: Reals, changes: Reals, per_change: Reals) -> Reals:
    """[turn, plane]: the amplitude below which a mode is lost in noise or in round-off."""
    bunches = changes.shape[1]
    floors = np.tile(_NOISE_MARGIN * ring.noise / np.sqrt(machine.macroparticles * bunches), (len(times), 1))
    floors[:, 2] += 2 * np.spacing(machine.delay + times + 3 * ring.design.time) * ring.design.speed * per_change[2]
    floors[:, 2] += _LEAST_SWING * ring.design.speed / (2 * pi * ring.rf_frequency)
    # Where there is dispersion, a change of energy shows in the betatron amplitudes.
    kicks = np.sqrt(np.mean(changes[..., KINETIC] ** 2, axis=1))
    floors[:, :2] += _ROUND_OFF + kicks[:, None] * np.abs(ring.amplitudes[:2, KINETIC]) * per_change[:2]
    return floors
