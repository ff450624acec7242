"""The voltage, the phase and the powers of the ports against time."""

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import HistoryTable, RunFolder
from sympim_mpi.plots.style import (
    STEADY,
    STEADY_PHASE,
    TIME,
    Picture,
    label,
    legend,
    line_style,
    panels,
    plain,
    with_prefix,
)
from sympim_mpi.plots.voltage import condensed, condensed_names

_POWERS = {
    "forward_power_W": "Forward",
    "reflected_power_W": "Reflected",
    "beam_power_W": "To the beam",
    "dissipated_power_W": "In the walls",
    "output_power_W": "Output",
}
_FAINT = 0.05  # of a port's highest voltage; below it the phase is not drawn
_CLOSER = 5  # the train has a close-up if that magnifies the voltage's changes so many times


def draw_rf(results: RunFolder) -> Picture | None:
    table = results.ports
    if not table.rows:
        return None
    (count,) = table.shapes["voltage_V"]
    listed = results.summary.ports if results.summary else []
    names = [f"{plain(port.name)} of cavity {port.cavity}" for port in listed] or [f"Port {n}" for n in range(count)]
    names = condensed_names(names, "ports")
    train = _train_span(results)
    lines = len(names)
    whole = table.envelope(2 * lines + len(_POWERS))
    close = Envelope(table.rows, 2 * lines, train)
    highest, centres = _at_highest_voltage(table)
    for rows, columns in table.blocks("time_s", "voltage_V", "phase_deg", *_POWERS):
        times = columns["time_s"]
        voltages = columns["voltage_V"]
        # A phase near ±180° is kept on one side.
        phases = centres + (columns["phase_deg"] - centres + 180) % 360 - 180
        curves = np.hstack([condensed(voltages), condensed(np.where(voltages > _FAINT * highest, phases, np.nan))])
        whole.add(rows, times, np.column_stack([curves, *(columns[name].sum(axis=1) for name in _POWERS)]))
        if train and (in_train := (train[0] <= times) & (times <= train[1])).any():
            close.add(rows[in_train], times[in_train], curves[in_train])

    views = [whole]
    if close.varies(0, share=STEADY) and np.ptp(whole.limits(0)) > _CLOSER * np.ptp(close.limits(0)):
        views.append(close)
    # Each quantity, with the number of its first curve.
    shown = {("Voltage", "V"): 0}
    caption = "The voltage behind each port, its phase, and where the generator's power goes."
    if any(whole.varies(lines + number, share=0, floor=STEADY_PHASE) for number in range(lines)):
        shown["Phase", "°"] = lines
    else:
        caption += " The phase does not change, and is left out."
    figure, all_axes = panels(
        results.title, len(shown) + 1, len(views), (6 + 3 * len(views), 2.6 + 2.2 * len(shown)), sharex="col"
    )
    grid = all_axes.reshape(-1, len(views))
    for row, (quantity, first) in zip(grid, shown.items(), strict=False):
        for axes, view in zip(row, views, strict=True):
            for number, name in enumerate(names):
                view.draw(axes, first + number, label=name, **line_style(number))
            label(axes, y=quantity)
    legend(grid[0, -1])
    powers = grid[-1, 0]
    for number, name in enumerate(_POWERS.values()):
        if number < 2 or not whole.is_zero(2 * lines + number):
            whole.draw(powers, 2 * lines + number, label=name, **line_style(number))
    label(powers, TIME, ("Power", "W"))
    if len(views) == 1:
        legend(powers)
    else:
        grid[0, 0].set_title("The whole run")
        grid[0, 1].set_title("While the train passes")
        grid[-2, 1].tick_params(labelbottom=True)
        label(grid[-2, 1], x=TIME)
        grid[-1, 1].axis("off")
        grid[-1, 1].legend(*powers.get_legend_handles_labels(), loc="center left")
    caption += f" The powers are summed over all {count:,} ports." * (count > 1)
    return Picture("rf", caption, figure, _finding(results))


def _train_span(results: RunFolder) -> tuple[float, float] | None:
    """When the first and the last slot come."""
    train = results.deck.beam.train if results.deck and not results.deck.ring else None
    if not (train and train.count and train.count > 1):
        return None
    return train.delay, train.delay + (train.count - 1) / train.frequency


def _at_highest_voltage(table: HistoryTable) -> Reals:
    """Each port's highest voltage, and its phase then."""
    found = np.zeros((2, *table.shapes["voltage_V"]))
    for _, columns in table.blocks("voltage_V", "phase_deg"):
        values = np.nan_to_num([columns["voltage_V"], columns["phase_deg"]], posinf=0)
        best = values[:, values[0].argmax(axis=0), np.arange(found.shape[1])]
        found = np.where(best[0] > found[0], best, found)
    return found


def _finding(results: RunFolder) -> str:
    if not (results.summary and (ports := results.summary.ports)) or results.summary.tube:
        return ""
    voltage = with_prefix(float(np.mean([port.voltage_V for port in ports])), "V")
    forward = with_prefix(sum(port.forward_power_W for port in ports), "W", 4)
    when = "At the end of the train" if _train_span(results) and results.bunches.rows else "At the end"
    if len(ports) > 1:
        return (
            f"{when}, the mean voltage of {len(ports):,} ports is {voltage}, and their total forward power {forward}."
        )
    phase = f"{round(ports[0].phase_deg, 2) + 0.0:g}°".replace("-", "−")
    return f"{when}, the voltage is {voltage} at a phase of {phase}, and the forward power is {forward}."
