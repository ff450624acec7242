"""The bunches where they are observed, slot by slot and pass by pass, and their RF current at the probes."""

from math import ceil
from typing import NamedTuple

import numpy as np

from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import HistoryTable, RunFolder
from sympim_mpi.plots.style import (
    COLOURS,
    STEADY,
    TIME,
    Picture,
    Quantity,
    label,
    legend,
    legend_below,
    line_style,
    panels,
    with_prefix,
)


class _Column(NamedTuple):
    """A column has a panel if it changes by more than that share of itself, and by more than the floor."""

    name: str
    unit: str
    share: float
    floor: float  # in its unit; far below what can be measured


_MEANS = {
    "kinetic_energy_eV": _Column("Kinetic energy", "eV", STEADY, 0.0),
    "charge_C": _Column("Charge", "C", STEADY, 0.0),
    "x_m": _Column("Mean x", "m", 1e-3, 1e-12),
    "px_eV": _Column("Mean px", "eV/c", 1e-3, 1e-6),
    "y_m": _Column("Mean y", "m", 1e-3, 1e-12),
    "py_eV": _Column("Mean py", "eV/c", 1e-3, 1e-6),
}
_SPREADS = {
    "energy_spread_eV": _Column("Rms energy spread", "eV", 2e-2, 1e-3),
    "sigma_t_s": _Column("Rms duration", "s", 2e-2, 1e-18),
    "sigma_x_m": _Column("Rms size in x", "m", 2e-2, 1e-10),
    "sigma_y_m": _Column("Rms size in y", "m", 2e-2, 1e-10),
    "emittance_x_m": _Column("Norm. emittance in x", "m", 2e-2, 1e-13),
    "emittance_y_m": _Column("Norm. emittance in y", "m", 2e-2, 1e-13),
}
_COLUMNS = _MEANS | _SPREADS
_NUMBERS = {name: number for number, name in enumerate(_COLUMNS)}
_OF_THE_SIZE = 2e-2  # a centroid that moves by less than this share of the bunch's size has no panel


def spread_out(count: int) -> list[int]:
    """As many of the numbers below `count` as there are colours, with the first and the last."""
    return sorted({round(number) for number in np.linspace(0, count - 1, len(COLOURS))})


def by_slot(table: HistoryTable, passes: list[int]) -> dict[int, Envelope]:
    """The columns against the slot, for each of these passes that a bunch has made.

    The columns are followed by their differences from those of the pass's first bunch.
    """
    counts = dict.fromkeys(passes, 0)
    seen = dict.fromkeys(passes, 0)
    for _, columns in table.blocks("pass"):
        counts = {number: count + int((columns["pass"] == number).sum()) for number, count in counts.items()}
    envelopes = {number: Envelope(count, 2 * len(_COLUMNS)) for number, count in counts.items() if count}
    firsts: dict[int, np.ndarray] = {}
    for _, columns in table.blocks("slot", "pass", *_COLUMNS):
        for number, envelope in envelopes.items():
            if (in_pass := columns["pass"] == number).any():
                values = np.column_stack([columns[name][in_pass] for name in _COLUMNS])
                values = np.hstack([values, values - firsts.setdefault(number, values[0])])
                envelope.add(seen[number] + np.arange(len(values)), columns["slot"][in_pass], values)
                seen[number] += len(values)
    return envelopes


def _changes(curves: Envelope, name: str, rest_energy: float) -> bool:
    column = _COLUMNS[name]
    floor = 0.0
    if name in ("x_m", "y_m"):
        floor = _OF_THE_SIZE * curves.limits(_NUMBERS[f"sigma_{name}"])[0]
    elif name in ("px_eV", "py_eV"):
        size, emittance = (curves.limits(_NUMBERS[f"{which}_{name[1]}_m"]) for which in ("sigma", "emittance"))
        # The momenta spread by at least mc times the normalised emittance over the size.
        floor = _OF_THE_SIZE * rest_energy * emittance[0] / max(size[1], _COLUMNS["sigma_x_m"].floor)
    return curves.varies(_NUMBERS[name], share=column.share, floor=max(column.floor, floor))


def draw_columns(
    results: RunFolder, series: dict[str, Envelope], x: Quantity, name: str, caption: str, *, from_first: bool = False
) -> Picture | None:
    """A panel for each column that changes.

    With `from_first`, series that lie too far apart to show their changes each count from their first bunch.
    """
    if not results.deck:
        return None
    beam = results.deck.beam
    # One particle has no spreads, and two have no emittance, but for round-off.
    particles = len(beam.points or ()) or beam.macroparticles
    names = [key for key in (_MEANS if particles == 1 else _COLUMNS) if particles != 2 or "emittance" not in key]
    shown = [
        key for key in names if any(_changes(envelope, key, beam.particle.rest_energy) for envelope in series.values())
    ]
    if not shown:
        return None
    columns = 3 if len(shown) > 6 else 2 if len(shown) > 3 else 1
    rows = ceil(len(shown) / columns)
    figure, all_axes = panels(results.title, rows, columns, (8 + columns, 1.2 + 2.2 * rows))
    for axes, key in zip(all_axes, shown, strict=False):
        curve = _NUMBERS[key]
        quantity = _COLUMNS[key][:2]
        limits = np.array([envelope.limits(curve) for envelope in series.values()])
        if from_first and np.ptp(limits) > 5 * np.diff(limits).max():
            curve += len(_COLUMNS)
            quantity = f"{quantity[0]}\nless the first bunch's", quantity[1]
        for number, (entry, curves) in enumerate(series.items()):
            size = 2.5 + 1.5 * min(2, len(series) - 1 - number) * (not from_first)  # equal dots show one in another
            curves.draw(axes, curve, joined=False, label=entry, linewidth=1, markersize=size, **line_style(number))
        label(axes, x, quantity)
    for axes in all_axes[len(shown) :]:
        axes.remove()
    if len(series) > 1:
        legend_below(figure, all_axes[0])
    if steady := [_steady_text(series, key) for key in names if key not in shown]:
        caption += f" These hardly change, and are left out: {', '.join(steady)}."
    return Picture(name, caption, figure)


def _steady_text(series: dict[str, Envelope], key: str) -> str:
    """The column's name, with its value if that is the same in all series."""
    column = _COLUMNS[key]
    limits = np.array([envelope.limits(_NUMBERS[key]) for envelope in series.values()])
    name = column.name[0].lower() + column.name[1:]
    value = float(limits.mean())
    if np.abs(limits).max() <= column.floor:
        return f"{name} (0)"
    return f"{name} ({with_prefix(value, column.unit, 3)})" if np.ptp(limits) < 0.01 * abs(value) else name


def slot_axis(results: RunFolder) -> Quantity | None:
    """What the bunches are counted in, if there are several."""
    if results.deck and results.deck.beam.train:
        return "Slot", ""
    return ("Period", "") if results.deck and results.deck.beam.form == "continuous" else None


def _what_a_pass_is(results: RunFolder) -> str:
    return " A pass ends at each monitor of the route." * bool(results.deck and results.deck.route)


def draw_bunches(results: RunFolder) -> Picture | None:
    if not (results.passes and (x := slot_axis(results))):
        return None
    series = {
        f"Pass {number}": envelope for number, envelope in by_slot(results.bunches, spread_out(results.passes)).items()
    }
    several = results.passes > 1
    caption = f"Each bunch at the end of a pass.{_what_a_pass_is(results)}" if several else "Each bunch as it leaves."
    return draw_columns(results, series, x, "bunches", caption, from_first=several)


def draw_passes(results: RunFolder) -> Picture | None:
    if results.passes < 3:  # two points are no curve
        return None
    table = results.bunches
    slot = 0.0
    for _, columns in table.blocks("pass", "slot"):
        slot = columns["slot"][columns["pass"] == results.passes - 1].max(initial=slot)
    curves = Envelope(results.passes, len(_COLUMNS))
    for _, columns in table.blocks("pass", "slot", *_COLUMNS):
        if (in_slot := columns["slot"] == slot).any():
            passes = columns["pass"][in_slot]
            curves.add(passes.astype(int), passes, np.column_stack([columns[name][in_slot] for name in _COLUMNS]))
    which = f" of slot {slot:,.0f}, the last to get so far," * bool(slot_axis(results))
    return draw_columns(
        results,
        {"": curves},
        ("Pass", ""),
        "passes",
        f"The bunch{which} at the end of each pass.{_what_a_pass_is(results)}",
    )


def draw_probes(results: RunFolder) -> Picture | None:
    if not (results.deck and results.deck.probe):
        return None
    probes = results.deck.probe
    table = results.bunches
    last = None
    chosen = np.argsort([probe.position for probe in probes], kind="stable")[spread_out(len(probes))]
    currents = Envelope(table.rows, len(chosen))
    phases = Envelope(table.rows, len(chosen))
    for rows, columns in table.blocks("pass", "time_s", "rf_current_A", "rf_phase_deg"):
        if (on_first_pass := columns["pass"] == 0).any():
            currents.add(
                rows[on_first_pass], columns["time_s"][on_first_pass], columns["rf_current_A"][on_first_pass][:, chosen]
            )
            phases.add(
                rows[on_first_pass], columns["time_s"][on_first_pass], columns["rf_phase_deg"][on_first_pass][:, chosen]
            )
            last = columns["rf_current_A"][on_first_pass][-1]
    if last is None:
        return None

    figure, (current, phase, along) = panels(results.title, 3, 1, (9, 7.5))
    for number, index in enumerate(chosen):
        probe = probes[index]
        style = line_style(number)
        name = f"z = {with_prefix(probe.position, 'm')}"
        name += f", {with_prefix(probe.frequency, 'Hz')}" if probe.frequency else ""
        currents.draw(current, number, label=name, **style)
        phases.draw(phase, number, joined=False, **style)  # a line would cross the panel at ±180°
    label(current, TIME, ("RF current", "A"))
    label(phase, TIME, ("Phase", "°"))
    legend(current)

    frequencies = list(dict.fromkeys(probe.frequency for probe in probes))
    for frequency, marker in zip(frequencies, "os^vDP<>", strict=False):
        points = sorted((p.position, value) for p, value in zip(probes, last, strict=True) if p.frequency == frequency)
        name = with_prefix(frequency, "Hz") if frequency else "The beam's frequency"
        along.plot(*np.transpose(points), marker=marker, label=name, color="black", linewidth=0.6, markersize=5)
    along.set_ylim(0, 1.1 * np.nan_to_num(last, posinf=0).max() or 1)
    label(along, ("z", "m"), ("Last RF current", "A"))
    legend(along)
    caption = (
        "The RF current and its phase at the probes on the first pass, against the time at which each bunch "
        "left the line. Below, the last bunch's current at each probe."
    )
    return Picture("probes", caption, figure)
