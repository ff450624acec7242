"""The cavities' voltages against time."""

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.modes import mode_label
from sympim_mpi.plots.results import Results
from sympim_mpi.plots.style import STEADY, TIME, Picture, label, legend, line_style, panels, with_prefix

_SMALLEST_R_OVER_Q = 0.1  # Ω; below it the field's gains and losses along the axis cancel
_MOST_LINES = 4  # more cavities are shown by their mean and their extremes
_FAINT = 1e-3  # of the highest voltage in any cavity


def main_modes(results: Results) -> tuple[np.ndarray, Reals]:
    """The number of each cavity's monopole with the highest voltage, and its V/√U = √(ω R/Q)."""
    if not (results.summary and len(results.summary.modes) == len(results.modes)):
        return np.zeros(0, int), np.zeros(0)
    modes = results.summary.modes
    r_over_q = np.array([0.0 if mode.azimuthal else mode.r_over_q_Ohm or 0.0 for mode in modes])
    r_over_q[r_over_q < _SMALLEST_R_OVER_Q] = 0.0
    factors = np.sqrt(2 * np.pi * r_over_q * [mode.frequency_Hz for mode in modes])
    voltages, cavities = factors * np.sqrt(results.peak_energies), np.array([mode.cavity for mode in modes])
    order = np.lexsort((-voltages, cavities))
    chosen = order[np.unique(cavities[order], return_index=True)[1]]
    chosen = chosen[voltages[chosen] > _FAINT * voltages.max(initial=0)]
    return chosen, factors[chosen]


def draw_voltage(results: Results) -> Picture | None:
    chosen, factors = main_modes(results)
    if not (results.steps.rows and len(chosen)):
        return None
    steps, many = results.steps, len(chosen) > _MOST_LINES
    names = [mode_label(results.modes, index) for index in chosen]
    if many:
        names = [f"Mean of {len(chosen):,} cavities", "Highest", "Lowest"]

    def voltages(energies: Reals) -> Reals:
        each = factors * np.sqrt(energies[:, chosen])
        return np.column_stack([each.mean(axis=1), each.max(axis=1), each.min(axis=1)]) if many else each

    curves = Envelope(steps.rows, len(names))
    for rows, columns in steps.blocks("time_s", "mode_energy_J"):
        curves.add(rows, columns["time_s"], voltages(columns["mode_energy_J"]))
    if not any(curves.varies(number, share=STEADY) for number in range(len(names))):
        return None
    figure, (axes,) = panels(results.title, 1, 1, (9, 3.8))
    for number, name in enumerate(names):
        curves.draw(axes, number, label=name, **line_style(number))
    label(axes, TIME, ("Voltage", "V"))
    legend(axes)

    ends = [voltages(steps.row(row)["mode_energy_J"][None])[0] for row in (0, steps.rows - 1)]
    subjects = [f"The voltage of {name}" for name in names]
    if many:
        subjects = [f"The mean voltage of the {len(chosen):,} cavities"]
    finding = " ".join(
        f"{subject} goes from {with_prefix(first, 'V')} to {with_prefix(last, 'V')}."
        for subject, first, last in zip(subjects, *ends, strict=False)
    )
    caption = (
        "The voltage of each cavity's strongest monopole mode: the most that a particle at the mode's design "
        "speed, by default c, could gain per unit charge. A deck's voltage is for the beam's own speed."
    )
    return Picture("voltage", caption, figure, finding)
