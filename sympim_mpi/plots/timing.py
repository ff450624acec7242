"""Where each rank spent its time."""

import numpy as np

from sympim_mpi.plots.results import RunFolder
from sympim_mpi.plots.style import Picture, label, legend, panels

_PARTS = {"kernel_s": "Tracking", "allreduce_s": "Waiting in Allreduce", "io_s": "Writing files"}
_MOST_BARS = 64


def draw_timing(results: RunFolder) -> Picture | None:
    if not results.summary or (ranks := len(results.summary.timing.kernel_s)) == 1:
        return None
    figure, (axes,) = panels(results.title, 1, 1, (9, 3.4))
    below = np.zeros(ranks)
    for key, name in _PARTS.items():
        seconds = np.array(getattr(results.summary.timing, key))
        if ranks <= _MOST_BARS:
            axes.bar(range(ranks), seconds, 0.8 if ranks > 3 else 0.4, below, label=name)
        else:
            axes.stairs(below + seconds, np.arange(ranks + 1) - 0.5, baseline=below, fill=True, label=name)
        below = below + seconds
    axes.set(xlim=(-0.7, ranks - 0.3), ylim=(0, 1.05 * below.max() or 1))
    axes.grid(False, axis="x")
    label(axes, ("Rank", ""), ("Wall time", "s"))
    legend(axes, reverse=True)
    return Picture("timing", "Each rank's time in the last job, without its start-up.", figure)
