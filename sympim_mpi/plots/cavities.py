"""How the fields differ from cavity to cavity along a machine."""

import numpy as np

from sympim_mpi.plots.modes import by_name
from sympim_mpi.plots.results import Results
from sympim_mpi.plots.style import COLOURS, STEADY, Picture, label, legend, logarithmic, panels, plain
from sympim_mpi.plots.voltage import main_modes

_FEWEST_CAVITIES = 5  # fewer can be told apart in the pictures against time
_NAMES_SHOWN = 4


def draw_cavities(results: Results) -> Picture | None:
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
    size, captions = float(np.clip(60 / np.sqrt(cavities.max()), 2, 5)), []
    if has_voltages:
        all_axes[0].plot(voltages, "o", color="black", markersize=size)
        label(all_axes[0], y=("Voltage at the end", "V"))
        captions.append("Each cavity's voltage at the end of the run.")
    if groups:
        for own, colour, marker in zip(groups, COLOURS, "os^v", strict=False):
            name = plain(results.modes[own[0]].name)
            all_axes[-1].plot(cavities[own], peaks[own], marker, color=colour, markersize=size, label=name)
        logarithmic(all_axes[-1], peaks[np.concatenate(groups)])
        label(all_axes[-1], y=("Highest energy", "J"))
        legend(all_axes[-1], markerscale=5 / size)
        others = " other than the one that gives the voltage" * bool(len(chosen))
        captions.append(f"The highest energy that each cavity has held in its fullest modes{others}.")
    label(all_axes[-1], x=("Cavity", ""))
    return Picture("cavities", " ".join(captions), figure)
