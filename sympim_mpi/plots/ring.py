"""A ring's coupled-bunch modes, the phases along its fill, and its bunches turn by turn."""

from typing import Any

import numpy as np

from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import Results
from sympim_mpi.plots.style import COLOURS, GREY, TIME, Picture, label, panels, with_prefix
from sympim_mpi.plots.summary import CoupledBunchMode

_PLANES = {"z": "Longitudinal", "x": "Horizontal", "y": "Vertical"}
_CENTRES = {"kinetic_energy_eV": ("Kinetic energy", "eV"), "x_m": ("Mean x", "m"), "y_m": ("Mean y", "m")}
_SIZES = {"energy_spread_eV": ("Energy spread", "eV"), "sigma_x_m": ("Rms x", "m"), "sigma_y_m": ("Rms y", "m")}


def _columns(rows: list[Any], *names: str) -> np.ndarray:
    return np.array([[getattr(row, name) for row in rows] for name in names], float)


def draw_coupled_modes(results: Results) -> Picture | None:
    ring = results.summary and results.summary.ring
    measured = [own for own in ring.coupled_bunch_modes if own.growth_rate_per_s is not None] if ring else []
    if not (ring and measured):
        return None
    planes = [plane for plane in _PLANES if any(own.plane == plane for own in measured)]
    figure, all_axes = panels(results.title, len(planes), 1, (9, 1.2 + 2.2 * len(planes)), sharex=True)
    count = len(ring.coupled_bunch_modes) // len(_PLANES)
    for axes, plane in zip(all_axes, planes, strict=True):
        own = [mode for mode in measured if mode.plane == plane]
        numbers, rates, errors = _columns(own, "mode", "growth_rate_per_s", "uncertainty_per_s")
        axes.axhline(0, color=GREY, linewidth=1)
        axes.errorbar(numbers, rates, errors, fmt="o", color=COLOURS[0], markersize=4 if count < 100 else 2)
        axes.set_title(f"{_PLANES[plane]}: {len(own):,} of {count:,} modes measured")
        axes.set_xlim(-0.5 - count / 100, count - 0.5 + count / 100)
        label(axes, y=("Growth rate", "/s"))
    label(all_axes[-1], x=("Coupled-bunch mode", ""))
    caption = "The growth rate of each coupled-bunch mode's amplitude, with radiation damping. Above 0 it is unstable."
    caption += " The fill is uneven, so these patterns are only near its true modes." * (not ring.fill_is_even)
    return Picture("coupled-bunch", caption, figure, _finding(measured, len(ring.coupled_bunch_modes)))


def _finding(measured: list[CoupledBunchMode], count: int) -> str:
    growing = [own for own in measured if (own.growth_rate_per_s or 0.0) > 2 * (own.uncertainty_per_s or 0.0)]
    if not growing:
        return f"Of {count:,} coupled-bunch modes, {len(measured):,} could be measured, and none is seen to grow."
    fastest = max(growing, key=lambda own: own.growth_rate_per_s or 0.0)
    rate = fastest.growth_rate_per_s or 0.0
    return (
        f"The beam is unstable. Its fastest coupled-bunch mode is the {_PLANES[fastest.plane].lower()} mode "
        f"{fastest.mode}, which grows at {rate:.4g} /s, that is by a factor e in {with_prefix(1 / rate, 's', 3)}."
    )


def draw_fill(results: Results) -> Picture | None:
    ring = results.summary and results.summary.ring
    if not ring or ring.fill_is_even or ring.phase_spread_deg is None or len(ring.fill) < 2:
        return None
    slots, phases, charges = _columns(ring.fill, "slot", "phase_deg", "charge_C")
    figure, (top, bottom) = panels(results.title, 2, 1, (9, 5), sharex=True, height_ratios=[2.4, 1])
    top.plot(slots, phases, "o", color=COLOURS[0], markersize=3)
    label(top, y=("RF phase, less the design's", "°"))
    bottom.vlines(slots, 0, charges, color=COLOURS[0])
    bottom.set_xlim(-0.5, ring.slots - 0.5)
    label(bottom, ("Slot", ""), ("Charge", "C"))
    caption = "The phase about which each bunch swings, in the last quarter of the run. A later bunch has a larger one."
    return Picture("fill", caption, figure, f"Along the fill, the bunches' phases span {ring.phase_spread_deg:.3g}°.")


def draw_turns(results: Results) -> Picture | None:
    if not (results.deck and results.deck.ring and results.bunches.rows > 1):
        return None
    beam = results.deck.beam
    quantities = _CENTRES | ({} if (len(beam.points or ()) or beam.macroparticles) == 1 else _SIZES)
    curves = Envelope(results.bunches.rows, len(quantities))
    for rows, columns in results.bunches.blocks("time_s", *quantities):
        curves.add(rows, columns["time_s"], np.column_stack([columns[name] for name in quantities]))
    shown = [(number, own) for number, own in enumerate(quantities.values()) if np.ptp(curves.limits(number)) > 0]
    if not shown:
        return None
    figure, all_axes = panels(results.title, len(shown), 1, (9, 1 + 1.7 * len(shown)), sharex=True)
    for axes, (number, quantity) in zip(all_axes, shown, strict=True):
        times, lows, highs = curves.band(number)
        axes.vlines(times, lows, highs, color=COLOURS[0], linewidth=1.5)
        axes.plot(times, (lows + highs) / 2, ".", color=COLOURS[0], markersize=2)
        label(axes, y=quantity)
    label(all_axes[-1], x=TIME)
    return Picture("turns", "The range that the bunches cover at the monitors, on the recorded turns.", figure)
