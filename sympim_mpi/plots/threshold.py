"""The growth rates that a threshold search found."""

import numpy as np

from sympim_mpi.plots.style import COLOURS, GREY, Picture, label, legend, panels, plain, with_prefix
from sympim_mpi.plots.summary import ThresholdSummary


def draw_threshold(search: ThresholdSummary, title: str) -> Picture:
    trials = np.array(sorted((own.current_A, own.growth_rate_per_s) for own in search.trials))
    figure, (axes,) = panels(title, 1, 1, (9, 4))
    axes.axhline(0, color="black", linewidth=0.8)
    axes.plot(*trials.T, color=GREY, linewidth=0.8)
    growing = trials[:, 1] > 0
    for own, name, marker, colour in (
        (growing, "Grows", "^", COLOURS[1]),
        (~growing, "Decays", "o", COLOURS[0]),
    ):
        if own.any():
            axes.plot(*trials[own].T, marker, color=colour, markersize=6, label=name)
    found = "Threshold:" if search.threshold_A else "Stable up to"
    if current := search.threshold_A or search.stable_up_to_A:
        axes.axvline(current, color=COLOURS[2], linestyle="--", label=f"{found} {with_prefix(current, 'A', 4)}")
    axes.set_xlim(left=0)
    label(axes, ("Current", "A"), ("Growth rate", "/s"))
    legend(axes)
    finding = _finding(search)
    caption = "The growth rate of the break-up's amplitude at each current that was tried."
    axes.set_title(plain(finding, 95))
    return Picture("threshold", caption, figure, finding)


def _finding(search: ThresholdSummary) -> str:
    if not search.threshold_A:
        return f"The beam is stable up to {with_prefix(limit, 'A', 4)}." if (limit := search.stable_up_to_A) else ""
    finding = f"The threshold is {with_prefix(search.threshold_A, 'A', 4)}."
    if mode := search.mode:
        finding += f" It is set by {mode.name} of cavity {mode.cavity}, at {with_prefix(mode.frequency_Hz, 'Hz')}."
    return finding
