"""The paper's timing figure, and strong and weak scaling.

    python benchmarks/scaling.py

Scaling is measured on as many ranks as there are cores, and modelled beyond, as in load_balance.py.
"""

import os
from pathlib import Path

from harness import MANY_MODES, box_deck, in_child, options, panels, save, spread, step_time, time_pass

import numpy as np
from load_balance import RANK_COUNTS, kernel_cost, modelled_time

from sympim_mpi.base.parallel import Ranks

PARTICLES = [4, 16, 64, 200, 800, 3200, 12_800, 51_200]
MAX_INDICES = {4: [2, 2, 0], 16: [4, 4, 0], 64: [4, 4, 3], 256: MANY_MODES, 1024: [16, 16, 3]}


def draw_timing(output: Path) -> None:
    times = np.array([
        [1e9 * min(step_time(box_deck(count, index)) for _ in range(2)) / (count * modes) for count in PARTICLES]
        for modes, index in MAX_INDICES.items()
    ])  # fmt: skip
    figure, (by_particles, by_modes) = panels(2)
    for modes, row in zip(MAX_INDICES, times, strict=True):
        by_particles.loglog(PARTICLES, row, "o-", label=f"{modes} modes")
    for count, column in list(zip(PARTICLES, times.T, strict=True))[::2]:
        by_modes.loglog(list(MAX_INDICES), column, "o-", label=f"{count:,} particles")
    for axes, label in ((by_particles, "macroparticles"), (by_modes, "modes")):
        axes.axhline(500, color="k", linestyle=":", label="the paper's best")
        axes.set(xlabel=label, ylabel="time per particle, mode and step (ns)")
        axes.legend(fontsize="small", loc="upper right", ncols=2, bbox_to_anchor=(1, 0.93))
    save(figure, output)


def shared_pass(particles: int) -> float:
    return time_pass(box_deck(particles, MANY_MODES), Ranks.world())[0]


def main(repeats: int, output: Path) -> None:
    draw_timing(output / "timing.png")
    counts, cost = [int(ranks) for ranks in RANK_COUNTS if ranks <= (os.cpu_count() or 1)], kernel_cost()
    figure, axes = panels(2)
    for own, weak, sizes in ((axes[0], False, (10**5, 10**7)), (axes[1], True, (10**3, 10**5))):
        rounds = np.array([
            [in_child(ranks, shared_pass, 10**5 * (ranks if weak else 1)) for ranks in counts] for _ in range(repeats)
        ])  # fmt: skip
        gains = rounds[:, :1] / rounds
        kind, label, each = ("Weak", "efficiency", " a rank") if weak else ("Strong", "speed-up", "")
        for ranks, column in list(zip(counts, gains.T, strict=True))[1:]:
            print(f"{kind} scaling, 1e5 particles{each}: {label} on {ranks} ranks {spread(column)}")
        for size in sizes:
            times = modelled_time(size / (1 if weak else RANK_COUNTS), cost, allreduce=True)
            own.plot(RANK_COUNTS, times[0] / times, "--", label=f"modelled, {size:,} particles{each}")
        own.plot(counts, np.median(gains, axis=0), "ko", label=f"measured, 100,000 particles{each}")
        own.set(title=f"{kind} scaling, 256 modes", xlabel="ranks", ylabel=label, xscale="log")
        own.legend(loc="lower left" if weak else "upper left")
    axes[0].set_yscale("log")
    axes[1].set_ylim(0, 1.1)
    save(figure, output / "scaling.png")


if __name__ == "__main__":
    chosen = options(__doc__)
    main(chosen.repeats, chosen.output)
