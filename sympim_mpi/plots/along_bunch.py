"""The energy and the offsets along the last bunch, which show what a short-range wake has done."""

import numpy as np

from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.samples import bunch_after
from sympim_mpi.plots.style import COLOURS, GREY, Picture, label, legend, panels
from sympim_mpi.storage.folder import BEAM

_MOST_SLICES = 80
_FEWEST_IN_A_SLICE = 4


def draw_along_bunch(results: RunFolder) -> Picture | None:
    path = results.folder / BEAM
    if "short_range_energy_J" not in results.steps.shapes or not (results.summary and path.is_file()):
        return None
    bunch = bunch_after(path)
    if not (bunch.weights.sum() > 0 and np.ptp(bunch.positions[2]) > 0):
        return None
    z = bunch.positions[2] - np.average(bunch.positions[2], weights=bunch.weights)
    edges = np.linspace(z.min(), z.max(), 1 + int(np.clip(np.sqrt(len(z)) / 2, 2, _MOST_SLICES)))
    charges = np.histogram(z, edges, weights=bunch.weights)[0]
    is_shown = (charges > 0) & (np.histogram(z, edges)[0] >= min(_FEWEST_IN_A_SLICE, len(z) // 100))

    def means(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.histogram(z, edges, weights=bunch.weights * values)[0][is_shown] / charges[is_shown])

    energies = bunch.kinetic_energies - np.average(bunch.kinetic_energies, weights=bunch.weights)
    rows = [{"": energies}, {"x": bunch.positions[0], "y": bunch.positions[1]}]
    figure, all_axes = panels(results.title, 2, 1, (8, 5.6), sharex=True)
    for axes, curves in zip(all_axes, rows, strict=True):
        for colour, (name, values) in zip(COLOURS, curves.items(), strict=False):
            centres = means(values)
            spreads = np.sqrt(np.maximum(means(values**2) - centres**2, 0))
            axes.plot(means(z), centres, color=colour, label=name, marker="o" * (len(centres) < 10) or None)
            axes.fill_between(means(z), centres - spreads, centres + spreads, color=colour, alpha=0.2, linewidth=0)
        low, high = axes.get_ylim()
        height = low + 0.3 * (high - low) * charges / charges.max()
        axes.stairs(height, edges, baseline=low, fill=True, color=GREY, alpha=0.2, label="Charge")
        axes.set_ylim(low, high)
    label(all_axes[0], y=("Energy from the mean", "eV"))
    label(all_axes[1], ("z from the centre, with the head on the right", "m"), ("Offset", "m"))
    legend(all_axes[1])
    caption = "The mean and the rms spread of each slice of the last bunch. The head is on the right."
    return Picture("along-bunch", caption, figure)
