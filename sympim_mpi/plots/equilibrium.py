"""A ring's equilibrium: some bunches' profiles in their potentials, and all bunches along the fill."""

import numpy as np

from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.stored_beam import columns_of
from sympim_mpi.plots.style import COLOURS, Picture, label, legend, line_style, panels, with_prefix
from sympim_mpi.plots.summary import EquilibriumSummary, Profile

_DEEPEST = 12.0  # of the potential that is shown; the density there is 6e-6 of its peak


def draw_equilibrium(found: EquilibriumSummary) -> list[Picture]:
    pictures = _profiles(found.profiles, found.title), _along_the_fill(found)
    return [picture for picture in pictures if picture]


def draw_profiles(results: RunFolder) -> Picture | None:
    """Those from which a run started."""
    ring = results.summary and results.summary.ring
    return _profiles(ring.profiles, results.title) if ring else None


def _profiles(profiles: list[Profile], title: str) -> Picture | None:
    if not profiles:
        return None
    figure, (top, bottom) = panels(title, 2, 1, (9, 5.6), sharex=True)
    for number, profile in enumerate(profiles):
        times, densities, potentials = np.array([profile.time_s, profile.density_per_s, profile.potential])
        is_shown = potentials < 1.5 * _DEEPEST
        top.plot(times[is_shown], 1e-9 * densities[is_shown], label=f"Slot {profile.slot}", **line_style(number))
        bottom.plot(times[is_shown], potentials[is_shown], **line_style(number))
    if len(profiles) > 1:
        legend(top)
    top.set_ylabel("Share of the charge per ns")
    bottom.set_ylim(-0.5, _DEEPEST)
    bottom.set_ylabel("Potential Φ")
    label(bottom, x=("Arrival after the design particle", "s"))
    caption = "The computed equilibrium. Each bunch has the density exp(−Φ) in its potential. The head is on the left."
    return Picture("profiles", caption, figure)


def _along_the_fill(found: EquilibriumSummary) -> Picture | None:
    if not found.fill:
        return None
    slots, phases, lengths = columns_of(found.fill, "slot", "phase_deg", "sigma_t_s")
    if not (np.ptp(phases) or np.ptp(lengths)):
        return None
    shown = [(phases, ("RF phase, less the design's", "°"))] + [(lengths, ("Rms duration", "s"))] * bool(lengths.any())
    figure, all_axes = panels(found.title, len(shown), 1, (9, 1.2 + 2.2 * len(shown)), sharex=True)
    for axes, (values, quantity) in zip(all_axes, shown, strict=True):
        axes.plot(slots, values, "o", color=COLOURS[0], markersize=3)
        label(axes, y=quantity)
    all_axes[-1].set_xlim(-0.5, found.slots - 0.5)
    label(all_axes[-1], x=("Slot", ""))
    finding = f"Along the fill, the bunches' phases span {np.ptp(phases):.3g}°"
    if lengths.any():
        finding += f", and they last from {with_prefix(lengths.min(), 's', 3)} to {with_prefix(lengths.max(), 's', 3)}"
    return Picture("fill", "Each bunch in the equilibrium. A later one has a larger phase.", figure, f"{finding}.")
