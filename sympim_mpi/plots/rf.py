"""The voltage, the phase, the detuning and the powers of the ports against time."""

from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sympim_mpi.builder.ports import pulse_shape
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck.mode import Mode
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import Columns, HistoryTable, RunFolder
from sympim_mpi.plots.style import (
    GREY,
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
from sympim_mpi.plots.voltage import condensed, condensed_names, draw_with_ripple

_POWERS = {
    "forward_power_W": "Forward",
    "reflected_power_W": "Reflected",
    "beam_power_W": "To the beam",
    "dissipated_power_W": "In the walls",
    "output_power_W": "Output",
}
_FORWARD = 0  # its place among those
_VOLTAGE = ("Voltage", "V")
_PHASE = ("Phase", "°")
_DETUNING = ("Detuning", "Hz")
_FAINT = 0.05  # of a port's highest voltage; below it the phase is not drawn
_CLOSER = 5  # the train has a close-up if that magnifies the voltage's changes so many times
_FAR_LIMIT = 3  # times the highest forward power; a higher limit would flatten the curves, and is only named
_FEWEST_CYCLES = 10  # of an uneven train in a run, for the beam's power to be a mean over them
_MOST_MEANS = 30  # each spans many rows, since the energy between two rows is a guess
_SECTORS = 72  # of the circle, in which phases are counted
_REFERENCE: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 4)), "linewidth": 1, "zorder": 3}


class _View(NamedTuple):
    """The curves of one stretch of time."""

    lines: dict[tuple[str, str], Envelope]  # by quantity: the ports' curves, and then the set point
    powers: Envelope


class _Cycle(NamedTuple):
    """The time after which an uneven train repeats."""

    duration: float  # s
    start: float
    name: str


def draw_rf(results: RunFolder) -> Picture | None:
    table = results.ports
    if not table.rows:
        return None
    (count,) = table.shapes["voltage_V"]
    listed = results.summary.ports if results.summary else []
    names = [f"{plain(port.name)} of cavity {port.cavity}" for port in listed] or [f"Port {n}" for n in range(count)]
    names = condensed_names(names, "ports")
    whole, close = _read_views(results, len(names))

    views = [whole]
    magnifies = np.ptp(whole.lines[_VOLTAGE].limits(0)) > _CLOSER * np.ptp(close.lines[_VOLTAGE].limits(0))
    if magnifies and close.lines[_VOLTAGE].varies(0, share=STEADY):
        views.append(close)
    shown = [_VOLTAGE]
    caption = "The voltage behind each port, its phase, and where the generator's power goes."
    if any(whole.lines[_PHASE].varies(number, share=0, floor=STEADY_PHASE) for number in range(len(names))):
        shown.append(_PHASE)
    else:
        caption += " The phase does not change, and is left out."
    if any(whole.lines[_DETUNING].varies(number, share=STEADY) for number in range(len(names))):
        shown.append(_DETUNING)

    size = (6 + 3 * len(views), 2.6 + 1.9 * len(shown))
    figure, all_axes = panels(results.title, len(shown) + 1, len(views), size, sharex="col")
    grid = all_axes.reshape(-1, len(views))
    for row, quantity in zip(grid, shown, strict=False):
        for axes, view in zip(row, views, strict=True):
            _draw_lines(axes, view.lines[quantity], names)
            label(axes, y=quantity)
    legend(grid[0, -1])

    of_all = f" of {count:,} ports" * (count > 1)
    limit = _power_limit(results)
    _draw_powers(grid[-1, 0], results, whole.powers, limit)
    label(grid[-1, 0], TIME, (f"Power{of_all}", "W"))
    if len(views) > 1:
        close.powers.draw(grid[-1, 1], _FORWARD, **line_style(_FORWARD))
        if not close.powers.varies(_FORWARD, share=STEADY):
            grid[-1, 1].set_ylim(grid[-1, 0].get_ylim())
        elif limit and close.powers.size(_FORWARD) > 0.95 * limit:
            grid[-1, 1].axhline(limit, **_REFERENCE)
        label(grid[-1, 1], TIME, (f"Forward power{of_all}", "W"))
        grid[0, 0].set_title("The whole run")
        grid[0, 1].set_title("While the train passes")
    legend(grid[-1, -1], handles=grid[-1, 0].get_legend_handles_labels()[0])
    return Picture("rf", caption, figure, _finding(results))


def _read_views(results: RunFolder, lines: int) -> tuple[_View, _View]:
    """The whole run, and the time of the train."""
    table = results.ports
    train = _train_span(results)
    whole, close = (
        _View(
            {quantity: table.envelope(lines + 1, span) for quantity in (_VOLTAGE, _PHASE, _DETUNING)},
            table.envelope(len(_POWERS), span),
        )
        for span in (None, train)
    )
    faint = _FAINT * _highest_voltages(table)
    centres = _phase_centres(table, faint)
    steady_detunings = _steady_detunings(results)
    regulated = _regulated_mode(results)
    for rows, columns in table.blocks("time_s", "voltage_V", "phase_deg", "microphonics_Hz", *_POWERS):
        times = columns["time_s"]
        set_voltages, set_phases = _set_point(regulated, times)
        if results.is_ring:  # which may choose the phase itself
            set_phases[:] = np.nan
        phases = np.where(columns["voltage_V"] > faint, _near(centres, columns["phase_deg"]), np.nan)
        curves = {
            _VOLTAGE: (columns["voltage_V"], set_voltages),
            _PHASE: (phases, _near(centres[0], set_phases)),
            _DETUNING: (columns["microphonics_Hz"] + steady_detunings, np.full(len(times), np.nan)),
        }
        in_train = (train[0] <= times) & (times <= train[1]) if train else np.zeros(len(times), bool)
        for view, chosen in ((whole, np.ones(len(times), bool)), (close, in_train)):
            if not chosen.any():
                continue
            for quantity, (of_ports, set_point) in curves.items():
                values = np.column_stack([condensed(of_ports), set_point])
                view.lines[quantity].add(rows[chosen], times[chosen], values[chosen])
            view.powers.add(rows[chosen], times[chosen], _total_powers(columns)[chosen])
    return whole, close


def _total_powers(columns: Columns) -> Reals:
    return np.column_stack([columns[name].sum(axis=1) for name in _POWERS])


def _draw_lines(axes: Axes, curves: Envelope, names: list[str]) -> None:
    draw_with_ripple(axes, curves, names)
    times, _, set_point = curves.band(len(names))
    if np.isfinite(set_point).any():
        axes.plot(times, set_point, label="Set point", **_REFERENCE)


def _draw_powers(axes: Axes, results: RunFolder, powers: Envelope, limit: float | None) -> None:
    cycle = _cycle(results)
    axes.update_datalim([(results.ports.span[0], 0.0)])
    for number, (column, name) in enumerate(_POWERS.items()):
        if powers.is_zero(number) and column not in ("forward_power_W", "reflected_power_W"):
            continue
        if column == "beam_power_W" and cycle:
            _draw_mean_beam_power(axes, results.ports, cycle, line_style(number))
        else:
            powers.draw(axes, number, label=name, **line_style(number))
    if limit:
        name = f"Forward limit, {with_prefix(limit, 'W', 4)}"
        if limit < _FAR_LIMIT * powers.size(_FORWARD):
            axes.axhline(limit, label=name, **_REFERENCE)
        else:
            axes.plot([], [], label=f"{name},\nabove the scale", color=GREY, linestyle="--", linewidth=1)


def _draw_mean_beam_power(axes: Axes, table: HistoryTable, cycle: _Cycle, style: dict[str, Any]) -> None:
    """From the energy that the beam has taken. The power of the moment swings from nothing to more than the mean."""
    first, last = table.span
    cycles = ceil((last - first) / cycle.duration / _MOST_MEANS)
    window = cycles * cycle.duration
    edges = cycle.start + window * np.arange(ceil((first - cycle.start) / window), (last - cycle.start) // window + 1)
    energies = np.zeros(len(edges))
    times = taken = np.zeros(0)
    for _, columns in table.blocks("time_s", "beam_energy_J"):
        # An edge may lie between two blocks.
        times = np.append(times[-1:], columns["time_s"])
        taken = np.append(taken[-1:], columns["beam_energy_J"].sum(axis=1))
        reached = edges >= times[0]
        energies[reached] = np.interp(edges[reached], times, taken)
    means = np.diff(energies) / window
    name = f"To the beam, mean\nover {cycles:,} {cycle.name}{'s' * (cycles > 1)}"
    axes.plot(edges, np.append(means, means[-1]), drawstyle="steps-post", label=name, **style)


def _cycle(results: RunFolder) -> _Cycle | None:
    """If the train is uneven, and repeats often."""
    train = results.deck.beam.train if results.deck else None
    if not (results.deck and train):
        return None
    start = train.delay - 0.5 / train.frequency
    if ring := results.summary.ring if results.summary else None:
        cycle = None if ring.fill_is_even else _Cycle(ring.revolution_time_s, start, "turn")
    elif len(set(train.pattern)) > 1 and (train.count or np.inf) >= _FEWEST_CYCLES * len(train.pattern):
        cycle = _Cycle(len(train.pattern) / train.frequency, start, "pattern")
    else:
        cycle = None
    return cycle if cycle and np.ptp(results.ports.span) > _FEWEST_CYCLES * cycle.duration else None


def _train_span(results: RunFolder) -> tuple[float, float] | None:
    """When the first and the last slot come."""
    train = results.deck.beam.train if results.deck and not results.deck.ring else None
    if not (train and train.count and train.count > 1):
        return None
    return train.delay, train.delay + (train.count - 1) / train.frequency


def _modes_of_ports(results: RunFolder) -> list[Mode]:
    """The deck's modes that bear a port's name; none, unless each port has one."""
    if not (results.deck and results.summary):
        return []
    names = {port.name for port in results.summary.ports}
    modes = [mode for cavity in results.deck.cavity for mode in cavity.mode if mode.name in names]
    return modes if names == {mode.name for mode in modes} else []


def _regulated_mode(results: RunFolder) -> Mode | None:
    """One that stands for all ports, if each has feedback and all have one set point."""
    modes = _modes_of_ports(results)
    set_points = {(mode.voltage, mode.phase_deg, mode.pulse) for mode in modes}
    return modes[0] if len(set_points) == 1 and all(mode.feedback and mode.voltage for mode in modes) else None


def _set_point(mode: Mode | None, times: Reals) -> tuple[Reals, Reals]:
    """Its voltage and its phase in degrees. Where there is none, they are not a number."""
    if not (mode and mode.voltage):
        return np.full(len(times), np.nan), np.full(len(times), np.nan)
    pulse = pulse_shape(mode.pulse)
    amplitudes, phases = pulse.at(times) if pulse else (np.ones(len(times)), np.zeros(len(times)))
    return mode.voltage * amplitudes, mode.phase_deg + np.degrees(phases)


def _power_limit(results: RunFolder) -> float | None:
    """That of all ports together, if they have the same."""
    limits = {mode.max_power for mode in _modes_of_ports(results)}
    limit = limits.pop() if len(limits) == 1 else None
    return limit * results.ports.shapes["voltage_V"][0] if limit else None


def _steady_detunings(results: RunFolder) -> Reals | float:
    """Each port's first mode less its generator, in Hz. Only a summary has them."""
    if not (results.summary and results.summary.ports):
        return np.nan
    frequencies = {(mode.cavity, mode.name): mode.frequency_Hz for mode in results.summary.modes}
    ports = results.summary.ports
    return np.array([frequencies.get((port.cavity, port.name), np.nan) - port.frequency_Hz for port in ports])


def _highest_voltages(table: HistoryTable) -> Reals:
    highest = np.zeros(table.shapes["voltage_V"])
    for _, columns in table.blocks("voltage_V"):
        highest = np.maximum(highest, np.nan_to_num(columns["voltage_V"], posinf=0).max(axis=0))
    return highest


def _phase_centres(table: HistoryTable, faint: Reals) -> Reals:
    """The middle of the arc that each port's phase covers, so that its curve is cut where it never comes."""
    is_visited = np.zeros((len(faint), _SECTORS), bool)
    for _, columns in table.blocks("voltage_V", "phase_deg"):
        rows, ports = np.nonzero((columns["voltage_V"] > faint) & np.isfinite(columns["phase_deg"]))
        is_visited[ports, np.round(columns["phase_deg"][rows, ports] * _SECTORS / 360).astype(int) % _SECTORS] = True
    centres = np.degrees(np.angle(is_visited @ np.exp(2j * np.pi * np.arange(_SECTORS) / _SECTORS)))
    return _near(centres[0], centres)  # ports near ±180° stay on one side


def _near(centres: Reals, phases: Reals) -> Reals:
    return centres + (phases - centres + 180) % 360 - 180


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
