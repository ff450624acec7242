"""The voltages of cavities, from their modes' energies: against time where there is no port, and along a machine."""

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.modes import by_name, mode_label
from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.style import (
    COLOURS,
    STEADY,
    TIME,
    Picture,
    label,
    legend,
    line_style,
    logarithmic,
    panels,
    plain,
    with_prefix,
)

_SMALLEST_R_OVER_Q = 0.1  # Ω; below it the field's gains and losses along the axis cancel
_MOST_LINES = 4  # more cavities are shown by their mean and their extremes
_FAINT = 1e-3  # of the highest voltage in any cavity
_FEWEST_CAVITIES = 5  # fewer can be told apart in the pictures against time
_NAMES_SHOWN = 4


def main_modes(results: RunFolder) -> tuple[np.ndarray, Reals]:
    """The number of each cavity's monopole with the highest voltage, and its V/√U = √(ω R/Q)."""
    if not (results.summary and len(results.summary.modes) == len(results.modes)):
        return np.zeros(0, int), np.zeros(0)
    modes = results.summary.modes
    r_over_q = np.array([0.0 if mode.azimuthal else mode.r_over_q_Ohm or 0.0 for mode in modes])
    r_over_q[r_over_q < _SMALLEST_R_OVER_Q] = 0.0
    factors = np.sqrt(2 * np.pi * r_over_q * [mode.frequency_Hz for mode in modes])
    voltages = factors * np.sqrt(results.peak_energies)
    cavities = np.array([mode.cavity for mode in modes])
    order = np.lexsort((-voltages, cavities))
    chosen = order[np.unique(cavities[order], return_index=True)[1]]
    chosen = chosen[voltages[chosen] > _FAINT * voltages.max(initial=0)]
    return chosen, factors[chosen]


def condensed(values: Reals) -> Reals:
    """Curves as [row, curve]; or, if they are too many, their mean, their highest and their lowest."""
    if values.shape[1] <= _MOST_LINES:
        return values
    return np.column_stack([values.mean(axis=1), values.max(axis=1), values.min(axis=1)])


def condensed_names(names: list[str], plural: str) -> list[str]:
    return names if len(names) <= _MOST_LINES else [f"Mean of {len(names):,} {plural}", "Highest", "Lowest"]


def draw_with_ripple(axes: Axes, curves: Envelope, names: list[str]) -> None:
    """Each bunch takes a step out of a voltage. What the beam meets is near the middle of that ripple."""
    for number, name in enumerate(names):
        curves.draw(axes, number, through_middle=True, label=name, **line_style(number))
    if axes.patches and curves.has_wide_band(0):
        axes.patches[0].set_label("Ripple from the bunches")


def draw_voltage(results: RunFolder) -> Picture | None:
    chosen, factors = main_modes(results)
    if results.summary and results.ports.rows:
        with_port = {port.cavity for port in results.summary.ports}
        has_no_port = np.array([results.modes[index].cavity not in with_port for index in chosen], bool)
        chosen = chosen[has_no_port]
        factors = factors[has_no_port]
    if not (results.steps.rows and len(chosen)):
        return None
    steps = results.steps
    names = condensed_names([mode_label(results.modes, n) for n in chosen], "cavities")

    def voltages(energies: Reals) -> Reals:
        return condensed(factors * np.sqrt(energies[:, chosen]))

    curves = steps.envelope(len(names))
    for rows, columns in steps.blocks("time_s", "mode_energy_J"):
        curves.add(rows, columns["time_s"], voltages(columns["mode_energy_J"]))
    if not any(curves.varies(number, share=STEADY) for number in range(len(names))):
        return None
    figure, (axes,) = panels(results.title, 1, 1, (9, 3.8))
    draw_with_ripple(axes, curves, names)
    label(axes, TIME, ("Voltage", "V"))
    legend(axes)

    firsts, lasts = (voltages(steps.row(row)["mode_energy_J"][None])[0] for row in (0, steps.rows - 1))
    courses = [(firsts[number], lasts[number], *curves.limits(number)) for number in range(len(names))]
    if steps.ripple_period:  # a single row holds whatever part of the ripple it met
        courses = [(*middles[[0, -1]], min(middles), max(middles)) for middles in map(curves.course, range(len(names)))]
    subjects = [f"The voltage of the mode {name}" for name in names]
    if len(chosen) > _MOST_LINES:
        subjects = [f"The mean voltage of the {len(chosen):,} cavities"]
    finding = " ".join(f"{subject} {_course(*course)}." for subject, course in zip(subjects, courses, strict=False))
    caption = (
        "The voltage of each cavity's strongest monopole mode: the most that a particle at the mode's design "
        "speed, by default c, could gain per unit charge. A deck's voltage is for the beam's own speed."
    )
    return Picture("voltage", caption, figure, finding)


def _course(first: float, last: float, low: float, high: float) -> str:
    """With the extreme on the way, if the two ends do not tell most of the change."""
    ends = f"goes from {with_prefix(first, 'V')} to {with_prefix(last, 'V')}"
    if high - low <= 2 * abs(last - first):
        return ends
    verb, extreme = ("falls", low) if first - low > high - first else ("rises", high)
    return f"{ends}, and on the way {verb} to {with_prefix(extreme, 'V')}"


def draw_cavities(results: RunFolder) -> Picture | None:
    cavities = np.array([mode.cavity for mode in results.modes])
    if not results.steps.rows or len(set(cavities)) < _FEWEST_CAVITIES:
        return None
    chosen, factors = main_modes(results)
    voltages = np.full(cavities.max() + 1, np.nan)
    voltages[cavities[chosen]] = factors * np.sqrt(results.steps.row(results.steps.rows - 1)["mode_energy_J"][chosen])
    if results.summary and results.ports.rows:  # a port's voltage may be that of many modes
        of_ports = results.ports.row(results.ports.rows - 1)["voltage_V"]
        for port, voltage in reversed(list(zip(results.summary.ports, of_ports, strict=False))):
            voltages[port.cavity] = voltage
    known = voltages[np.isfinite(voltages)]
    has_voltages = bool(len(known) and np.ptp(known) > STEADY * known.max())
    peaks = results.peak_energies.copy()
    peaks[chosen] = 0.0
    groups = by_name(results.modes, peaks)[:_NAMES_SHOWN]
    if not (count := has_voltages + bool(groups)):
        return None
    figure, all_axes = panels(results.title, count, 1, (9, 0.9 + 2.6 * count), sharex=True)
    size = float(np.clip(60 / np.sqrt(cavities.max()), 2, 5))
    captions = []
    if has_voltages:
        all_axes[0].plot(voltages, "o", color="black", markersize=size)
        label(all_axes[0], y=("Voltage at the end", "V"))
        captions.append("Each cavity's voltage at the end of the run.")
    if groups:
        for group, colour, marker in zip(groups, COLOURS, "os^v", strict=False):
            name = plain(results.modes[group[0]].name)
            all_axes[-1].plot(cavities[group], peaks[group], marker, color=colour, markersize=size, label=name)
        logarithmic(all_axes[-1], peaks[np.concatenate(groups)])
        label(all_axes[-1], y=("Highest energy", "J"))
        legend(all_axes[-1], markerscale=5 / size)
        others = " other than the one that gives the voltage" * bool(len(chosen))
        captions.append(f"The highest energy that each cavity has held in its fullest modes{others}.")
    label(all_axes[-1], x=("Cavity", ""))
    return Picture("cavities", " ".join(captions), figure)
