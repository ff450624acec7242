"""A ring's run: its coupled-bunch modes, how the strongest of them move, and its bunches along the fill."""

from typing import Any

import numpy as np

from sympim_mpi.plots.envelope import BINS, Envelope
from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.style import COLOURS, GREY, TIME, Picture, label, legend, logarithmic, panels, with_prefix
from sympim_mpi.plots.summary import RingSummary

_PLANES = {"z": "Longitudinal", "x": "Horizontal", "y": "Vertical", "length": "Bunch-length"}
_AMPLITUDES = {"z": "deg of the RF", "x": "√m", "y": "√m", "length": "share of the length"}
_SIZES = {
    "sigma_t_s": ("Rms duration", "s"),
    "energy_spread_eV": ("Energy spread", "eV"),
    "emittance_x_m": ("Norm. emittance x", "m"),
    "emittance_y_m": ("Norm. emittance y", "m"),
}


def columns_of(rows: list[Any], *names: str) -> np.ndarray:
    """What a row lacks is not a number."""
    return np.array([[getattr(row, name) for row in rows] for name in names], float)


def _ring_of(results: RunFolder) -> RingSummary | None:
    return results.summary.ring if results.summary else None


def finding_of(ring: RingSummary) -> str:
    """A release that gave no verdict has only the rates."""
    measured = [mode for mode in ring.coupled_bunch_modes if mode.growth_rate_per_s is not None]
    growing = [mode for mode in measured if (mode.growth_rate_per_s or 0.0) > 2 * (mode.uncertainty_per_s or 0.0)]
    fastest = ring.verdict or max(growing, key=lambda mode: mode.growth_rate_per_s or 0.0, default=None)
    if fastest and fastest.plane and (rate := fastest.growth_rate_per_s):
        return (
            f"The beam is unstable. Its fastest coupled-bunch mode is the {_PLANES[fastest.plane].lower()} mode "
            f"{fastest.mode}, which grows at {rate:.4g} /s, that is by a factor e in {with_prefix(1 / rate, 's', 3)}."
        )
    if verdict := ring.verdict:
        state = "Its stability is undecided" if verdict.state == "undecided" else f"The beam is {verdict.state}"
        return f"{state}. {verdict.reason}"
    return f"Of the coupled-bunch modes, {len(measured):,} could be measured, and none is seen to grow."


def draw_coupled_modes(results: RunFolder) -> Picture | None:
    ring = _ring_of(results)
    modes = [*ring.coupled_bunch_modes, *ring.bunch_length_modes] if ring else []
    measured = [mode for mode in modes if mode.growth_rate_per_s is not None]
    if not (ring and measured):
        return None
    planes = [plane for plane in _PLANES if any(mode.plane == plane for mode in measured)]
    figure, all_axes = panels(results.title, len(planes), 1, (9, 1.2 + 2.2 * len(planes)), sharex=True)
    count = 1 + max(mode.mode or 0 for mode in modes)
    for axes, plane in zip(all_axes, planes, strict=True):
        of_plane = [mode for mode in measured if mode.plane == plane]
        numbers, rates, errors = columns_of(of_plane, "mode", "growth_rate_per_s", "uncertainty_per_s")
        axes.axhline(0, color=GREY, linewidth=1)
        axes.errorbar(numbers, rates, errors, fmt="o", color=COLOURS[0], markersize=4 if count < 100 else 2)
        axes.set_title(f"{_PLANES[plane]}: {len(of_plane):,} of {count:,} modes measured")
        axes.set_xlim(-0.5 - count / 100, count - 0.5 + count / 100)
        axes.set_ylabel("Growth rate (1/s)")  # with no prefix, so that the panels can be compared
    label(all_axes[-1], x=("Coupled-bunch mode", ""))
    caption = "The growth rate of each coupled-bunch mode's amplitude, with all damping. Above 0 it is unstable."
    caption += " The fill is uneven, so these patterns are only near its true modes." * (not ring.fill_is_even)
    return Picture("coupled-bunch", caption, figure)


def draw_amplitudes(results: RunFolder) -> Picture | None:
    """An amplitude, unlike an offset, does not depend on the phase at which a recorded turn catches it."""
    ring = _ring_of(results)
    shown = [mode for mode in ring.strongest_modes if any(mode.amplitudes)] if ring else []
    if not (ring and shown):
        return None
    planes = [plane for plane in _PLANES if any(mode.plane == plane for mode in shown)]
    figure, all_axes = panels(results.title, len(planes), 1, (9, 1.2 + 2.2 * len(planes)), sharex=True)
    for axes, plane in zip(all_axes, planes, strict=True):
        modes = [mode for mode in shown if mode.plane == plane]
        for mode, colour in zip(modes, COLOURS, strict=False):
            times = ring.revolution_time_s * np.array(mode.turns)
            axes.plot(times, mode.amplitudes, ".-", color=colour, linewidth=0.8, label=f"Mode {mode.mode}")
        amplitudes = [amplitude for mode in modes for amplitude in mode.amplitudes]
        noise = max(mode.noise or 0.0 for mode in modes)
        if noise > min(amplitudes) / 10:
            axes.axhline(noise, color=GREY, linestyle="--", linewidth=1, label="Limit of noise")
            amplitudes = [noise, *(max(amplitude, noise / 30) for amplitude in amplitudes)]
        logarithmic(axes, amplitudes)
        axes.set_title(_PLANES[plane])
        label(axes, y=(f"Amplitude ({_AMPLITUDES[plane]})", ""))
        axes.yaxis.set_major_formatter("{x:g}")
        legend(axes)
    label(all_axes[-1], x=TIME)
    caption = "The amplitudes of the strongest coupled-bunch modes. Growth or decay at one rate is a straight line."
    return Picture("turns", caption, figure)


def draw_fill(results: RunFolder) -> Picture | None:
    ring = _ring_of(results)
    if not ring or ring.phase_spread_deg is None or len(ring.fill) < 2:
        return None
    slots, charges, lengths = columns_of(ring.fill, "slot", "charge_C", "sigma_t_s")
    quantities = [("phase_deg", "phase_error_deg", ("RF phase, less the design's", "°"))]
    if np.nanmax(lengths, initial=0.0) > 0:
        quantities.append(("sigma_t_s", "sigma_t_error_s", ("Rms duration", "s")))
    elif ring.fill_is_even:
        return None
    heights = [2.4] * len(quantities) + [1]
    figure, all_axes = panels(
        results.title, len(heights), 1, (9, 1.4 + sum(heights)), sharex=True, height_ratios=heights
    )
    for axes, (name, error, quantity) in zip(all_axes, quantities, strict=False):
        values, errors, computed = columns_of(ring.fill, name, error, f"equilibrium_{name}")
        axes.errorbar(slots, values, errors, fmt="o", color=COLOURS[0], markersize=3, linewidth=0.8, label="Tracked")
        if np.isfinite(computed).any():
            axes.plot(slots, computed, color=COLOURS[1], linewidth=1, label="Equilibrium")
            legend(axes)
        label(axes, y=quantity)
    all_axes[-1].vlines(slots, 0, charges, color=COLOURS[0])
    all_axes[-1].set_xlim(-0.5, ring.slots - 0.5)
    label(all_axes[-1], ("Slot", ""), ("Charge", "C"))
    caption = (
        "Each bunch's means over the last quarter of the run, with their errors. A later bunch has a larger phase."
    )
    finding = f"Along the fill, the bunches' phases span {ring.phase_spread_deg:.3g}°." * (not ring.fill_is_even)
    return Picture("fill", caption, figure, finding)


def _sizes_by_turn(results: RunFolder) -> tuple[np.ndarray, Envelope, np.ndarray]:
    """For each stretch of whole turns: its mean time, and the range and the mean of each size over its bunches."""
    stretches = min(results.passes, BINS)
    ranges = Envelope(stretches, len(_SIZES))
    sums = np.zeros((stretches, 2 + len(_SIZES)))
    for _, columns in results.bunches.blocks("pass", "time_s", *_SIZES):
        table = np.column_stack([np.ones(len(columns["pass"])), *(columns[name] for name in ("time_s", *_SIZES))])
        order = np.argsort(columns["pass"], kind="stable")
        order = order[np.isfinite(table[order]).all(axis=1)]
        if len(order):
            numbers = columns["pass"][order].astype(int) * stretches // results.passes
            ranges.add(numbers, table[order, 1], table[order, 2:])
            np.add.at(sums, numbers, table[order])
    sums = sums[sums[:, 0] > 0]
    return sums[:, 1] / sums[:, 0], ranges, sums[:, 2:] / sums[:, :1]


def draw_sizes(results: RunFolder) -> Picture | None:
    is_rigid = results.summary and results.summary.beam.macroparticles == 1
    if is_rigid or not (results.is_ring and results.passes > 1):
        return None
    times, ranges, means = _sizes_by_turn(results)
    shown = [(number, size) for number, size in enumerate(_SIZES.values()) if np.ptp(ranges.limits(number)) > 0]
    if not shown:
        return None
    figure, all_axes = panels(results.title, len(shown), 1, (9, 1 + 1.7 * len(shown)), sharex=True)
    ring = _ring_of(results)
    (durations,) = columns_of(ring.fill if ring else [], "equilibrium_sigma_t_s")
    for axes, (number, quantity) in zip(all_axes, shown, strict=True):
        _, lows, highs = ranges.band(number)
        axes.plot(times, means[:, number], color=COLOURS[0], label="Mean of the bunches")
        axes.fill_between(times, lows, highs, color=COLOURS[0], alpha=0.18, linewidth=0, label="Their range")
        if quantity == _SIZES["sigma_t_s"] and len(durations) and np.isfinite(durations).all():
            axes.axhline(durations.mean(), color=COLOURS[1], linestyle="--", linewidth=1, label="Equilibrium")
        label(axes, y=quantity)
    legend(all_axes[0])
    label(all_axes[-1], x=TIME)
    caption = "The bunches' sizes at the monitors, on the recorded turns. Their range holds the macroparticles' noise."
    return Picture("sizes", caption, figure)
