"""One bunch through one kernel: shared evenly, or owned by the rank whose part of the cavity it is in.

    python benchmarks/load_balance.py

Busy and waiting times, and the calls to MPI in a step, are measured on two ranks. For up to 4,096 ranks the times are
modelled, from the real particles in each part at each step, the kernel's measured cost, those calls, and an assumed
network. The spatial splits get every advantage: migration is free, and in the model they pay for no communication.
A ring with a gap in its fill is measured too: shared evenly, and with a half of the circumference for each rank.
"""

from dataclasses import dataclass, replace
from functools import cache
from math import ceil, log2
from pathlib import Path

from harness import MANY_MODES, SIZE, box_deck, bunch, finish, in_child, options, panels, save, spread, step_time

import numpy as np
from convoy import ring_deck

from sympim_mpi import Deck
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.particles import Z
from sympim_mpi.beam.sharing import Sharing
from sympim_mpi.builder import build
from sympim_mpi.builder.cost import BANDWIDTH, LATENCY
from sympim_mpi.kernel.layout import NEVER
from sympim_mpi.run import Tracker

BUNCHES = {
    "short": {"sigma_z": 1e-3},
    "offset": {"sigma_z": 1e-3, "offset_x": 0.04, "offset_y": 0.03},
    "long": {"sigma_z": 0.05},
}
SPLITS = ("even", "slabs", "blocks")
MODES, MEASURED, MODELLED = 256, 16_000, 10**6
RANK_COUNTS = 2 ** np.arange(13)
SLOTS, FILLED, IN_A_BUNCH = 240, 160, 5000  # of a ring with a gap
EXTENT = np.array(list(SIZE.values()))


def count_calls() -> tuple[float, float]:
    """Under mpirun: the kernel's calls to MPI_Allreduce in a step, and the bytes in all of them."""
    tracker = Tracker.start(deck_of("short", MEASURED), Ranks.world())
    finish(tracker)
    mpi = tracker.arrays.mpi
    return int(mpi["calls"]) / tracker.steps, 8 * int(mpi["numbers"]) / tracker.steps


@cache
def measured_calls() -> tuple[float, float]:
    return in_child(2, count_calls)


def allreduce_time(ranks: int) -> float:
    """Modelled: seconds in a step for the measured calls, each by recursive doubling."""
    calls, size = measured_calls()
    return ceil(log2(ranks)) * (calls * LATENCY + size / BANDWIDTH)


def deck_of(name: str, particles: int) -> Deck:
    return box_deck(particles, MANY_MODES).model_copy(update={"beam": bunch(particles, **BUNCHES[name])})


def parts_of(split: str, ranks: int) -> np.ndarray:
    """Slabs cut along z. Blocks halve the longest side again and again, which keeps them nearly cubic."""
    parts = np.array([1, 1, ranks if split == "slabs" else 1])
    while parts.prod() < ranks:
        parts[np.argmax(EXTENT / parts)] *= 2
    return parts


def owners(split: str, positions: np.ndarray, ranks: int) -> np.ndarray:
    parts = parts_of(split, ranks)
    cells = (positions / EXTENT[:, None] + [[0.5], [0.5], [0.0]]) * parts[:, None]
    return np.ravel_multi_index(cells.astype(int), parts, mode="clip")


def fullest_rank(split: str, table: np.ndarray) -> list[int]:
    """The most particles on a rank, for each rank count. Each part is a union of those of the highest count."""
    most = RANK_COUNTS[-1]
    if split == "even":
        counts = np.bincount(table[-1].astype(int) % most, minlength=most)
        return [counts.reshape(-1, ranks).sum(axis=0).max() for ranks in RANK_COUNTS]
    counts, finest = np.bincount(owners(split, table[: Z + 1], most), minlength=most), parts_of(split, most)
    shapes = (np.c_[parts, finest // parts].ravel() for parts in (parts_of(split, ranks) for ranks in RANK_COUNTS))
    return [counts.reshape(shape).sum(axis=(1, 3, 5)).max() for shape in shapes]


def measure(name: str, split: str) -> list[tuple[float, float]]:
    """Under mpirun: each rank's seconds in the kernel, and waiting in the Allreduce."""
    world = Ranks.world()
    deck = deck_of(name, MEASURED)
    built = build(deck, world if split == "even" else Ranks.alone())
    if split != "even":
        # Each rank has room for the whole bunch, which starts on the first.
        built = replace(built, machine=replace(built.machine, macroparticles=world.size * MEASURED))
        built.source.count *= world.rank == 0
    tracker = Tracker.of(deck, built, world, Sharing(world.size))
    tracker.arrays.state["many_lost"] = NEVER  # so that it never deals the particles by itself
    while not tracker.finished:
        if split != "even":
            table = tracker.particles(0)
            owner = owners(split, table[: Z + 1], world.size)
            order, counts = np.argsort(owner, kind="stable"), np.bincount(owner, minlength=world.size)
            arrived = np.array([world.exchange(row[order], counts) for row in table])
            tracker.holdings.put(0, arrived[:, np.argsort(-arrived[Z], kind="stable")])
        world.sum(0.0)  # so that migration does not count as waiting
        tracker.advance(1)
    waiting = float(tracker.arrays.mpi["time"])
    return world.gather((tracker.loop_time - waiting, waiting))


def measure_all(name: str, repeats: int) -> list[list[list[tuple[float, float]]]]:
    """Each is the fastest of ten passes, since on a shared host either core slows down for seconds at a time."""
    passes = [[measure(name, split) for split in SPLITS] for _ in range(10 * repeats)]
    return [
        [min(own, key=lambda ranks: max(map(sum, ranks))) for own in zip(*passes[first::repeats], strict=True)]
        for first in range(repeats)
    ]


def fullest_parts(name: str, samples: int = 40) -> dict[str, np.ndarray]:
    """By split: particles inside the cavity on the fullest rank, for each rank count, as a mean over the pass."""
    # The orbits of this stiff bunch do not depend on how many modes are kept.
    deck = deck_of(name, MODELLED).model_copy(update={"cavity": box_deck(1, [1, 1, 0]).cavity})
    tracker = Tracker.start(deck, Ranks.alone())
    found = {split: [] for split in SPLITS}
    while not tracker.finished:
        table = tracker.particles(0)
        inside = table[:, (table[Z] >= 0) & (table[Z] < SIZE["length"])]
        for split, counts in found.items():
            counts.append(fullest_rank(split, inside))
        tracker.advance(max(1, tracker.expected_steps // samples))
    return {split: np.mean(counts, axis=0) for split, counts in found.items()}


def kernel_cost() -> tuple[float, float]:
    """Measured: seconds for each particle in a step, and for a step with next to none."""
    return step_time(box_deck(MEASURED, MANY_MODES)) / MEASURED, step_time(box_deck(1, MANY_MODES))


def modelled_time(particles: np.ndarray, cost: tuple[float, float], *, allreduce: bool) -> np.ndarray:
    return cost[1] + cost[0] * particles + allreduce * np.array([allreduce_time(ranks) for ranks in RANK_COUNTS])


@dataclass(frozen=True)
class ByPosition(Sharing):
    """Each rank has an equal part of the circumference, which goes round with the beam."""

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        return numbers * self.ranks // SLOTS


def measure_train(repeats: int) -> list[list[tuple[float, float]]]:
    """Under mpirun, for the even and then the spatial split: the seconds of four turns, and the share spent waiting."""
    world = Ranks.world()
    deck = ring_deck(IN_A_BUNCH, FILLED, SLOTS).replace({"output.every_steps": 4 * FILLED})
    ways = Sharing.of_fill(world.size, FILLED), ByPosition(world.size, range(FILLED))
    trackers = [Tracker.of(deck, build(deck, world), world, way) for way in ways]

    def four_turns(tracker: Tracker) -> tuple[float, float]:
        world.sum(0.0)
        before = np.array([tracker.loop_time, tracker.arrays.mpi["time"]])
        tracker.advance(4 * FILLED)
        taken, waiting = world.sum([tracker.loop_time, tracker.arrays.mpi["time"]] - before)
        return taken / world.size, waiting / taken

    return [[four_turns(tracker) for tracker in trackers] for _ in range(1 + 3 * repeats)][1:]


def print_train(repeats: int) -> None:
    rounds = np.array(in_child(2, measure_train, repeats))
    print(f"\n| {FILLED} bunches in {SLOTS} slots | Time on 2 ranks over even's | Share spent waiting |\n|---|---|---|")
    for number, split in enumerate(("even", "by position")):
        print(f"| {split} | {spread(rounds[:, number, 0] / rounds[:, 0, 0])} | {spread(rounds[:, number, 1], 2)} |")


def main(repeats: int, output: Path) -> None:
    print("Measured: {:.2f} Allreduces in a step, with {:,.0f} bytes in all".format(*measured_calls()))
    cost = kernel_cost()
    figure, axes = panels(3, 2)
    print(
        "\n| Bunch | Split | Time on 2 ranks over even's | Share spent waiting | Modelled speed-up on 64, 512, 4,096 |"
    )
    print("|---|---|---|---|---|")
    for name, (bars, lines) in zip(BUNCHES, axes.T, strict=True):
        rounds = np.array(in_child(2, measure_all, name, repeats))
        totals, fullest = rounds.sum(axis=3).max(axis=2), fullest_parts(name)
        for number, split in enumerate(SPLITS):
            times = modelled_time(fullest[split], cost, allreduce=split == "even")
            lines.loglog(RANK_COUNTS, times[0] / times, "o-", label=split, markersize=3)
            waiting = rounds[:, number, :, 1].sum(axis=1) / rounds[:, number].sum(axis=(1, 2))
            speedups = ", ".join(f"{times[0] / times[n]:,.1f}" for n in (6, 9, 12))
            print(
                f"| {name} | {split} | {spread(totals[:, number] / totals[:, 0])} | {spread(waiting, 2)} | {speedups} |"
            )
        busy, idle = np.median(rounds, axis=0).reshape(-1, 2).T
        labels = [f"{split}\n{rank}" for split in SPLITS for rank in range(2)]
        bars.bar(labels, busy, label="busy")
        bars.bar(labels, idle, bottom=busy, label="waiting", color="lightgrey")
        bars.set(title=f"{name.capitalize()} bunch, measured on 2 ranks", xlabel="split and rank", ylabel="time (s)")
        bars.set_ylim(top=1.2 * (busy + idle).max())
        bars.legend(ncols=2, loc="upper left")
        lines.loglog(RANK_COUNTS, RANK_COUNTS, "k:", label="ideal")
        lines.set(title="Modelled: 1e6 particles × 256 modes", xlabel="ranks", ylabel="speed-up")
        lines.legend()
    print("\nModelled: particles × modes on each rank at which the Allreduce and the rotation take a tenth of a step")
    for ranks in (2, 64, 4096):
        print(f"  {ranks:5d} ranks: {9 * (allreduce_time(ranks) + cost[1]) / cost[0] * MODES:.1e}")
    save(figure, output / "load_balance.png")
    print_train(repeats)


if __name__ == "__main__":
    chosen = options(__doc__)
    main(chosen.repeats, chosen.output)
