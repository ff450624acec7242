"""The voltage, the phase and the powers of the ports against time."""

import numpy as np

from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import Results
from sympim_mpi.plots.style import COLOURS, TIME, Picture, label, legend, line_style, panels, plain

_POWERS = {
    "forward_power_W": "Forward",
    "reflected_power_W": "Reflected",
    "beam_power_W": "To the beam",
    "dissipated_power_W": "In the walls",
    "output_power_W": "Output",
}
_FAINT = 1e-6  # of a port's highest voltage so far; below it the phase is not drawn


def draw_rf(results: Results) -> Picture | None:
    table = results.ports
    if not table.rows:
        return None
    (count,) = table.shapes["voltage_V"]
    shown = min(count, len(COLOURS))
    voltages, phases, powers = (Envelope(table.rows, curves) for curves in (shown, shown, len(_POWERS)))
    highest = np.zeros(shown)
    for rows, columns in table.blocks("time_s", "voltage_V", "phase_deg", *_POWERS):
        times, voltage = columns["time_s"], columns["voltage_V"][:, :shown]
        highest = np.fmax(highest, np.nan_to_num(voltage, posinf=0).max(axis=0))
        voltages.add(rows, times, voltage)
        phases.add(rows, times, np.where(voltage > _FAINT * highest, columns["phase_deg"][:, :shown].round(9), np.nan))
        powers.add(rows, times, np.column_stack([columns[name].sum(axis=1) for name in _POWERS]))

    listed = results.summary.ports if results.summary else []
    names = [f"{plain(port.name)}, cavity {port.cavity}" for port in listed] or [f"Port {n}" for n in range(count)]
    figure, (above, middle, below) = panels(results.title, 3, 1, (9, 7), sharex=True)
    for number, name in enumerate(names[:shown]):
        style = line_style(number)
        voltages.draw(above, number, label=name, **style)
        phases.draw(middle, number, **style)
    for number, name in enumerate(_POWERS.values()):
        if number < 2 or not powers.is_zero(number):
            powers.draw(below, number, label=name, **line_style(number))
    label(above, y=("Voltage", "V"))
    label(middle, y=("Phase", "°"))
    label(below, TIME, ("Power", "W"))
    legend(above)
    legend(below)
    caption = "The voltage and the phase behind each port, and where the generator's power goes."
    if count > 1:
        caption += f" The powers are summed over all {count:,} ports."
    if count > shown:
        caption += f" Voltages are drawn for the first {shown}."
    return Picture("rf", caption, figure)
