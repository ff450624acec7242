"""Memory, two ranks, and the time to start.

python benchmarks/footprint.py [--repeats 3]
"""

import resource
import tempfile
import time
from pathlib import Path

from harness import (
    FOUR_MODES,
    MANY_MODES,
    box_deck,
    bunch,
    in_child,
    on_ranks,
    options,
    print_table,
    seconds,
    time_pass,
)

from sympim_mpi import Deck
from sympim_mpi.base.parallel import Ranks


def few_particles() -> Deck:
    """A million steps of four particles, so stiff that they stay inside a box that long."""
    deck = box_deck(4, FOUR_MODES, length=3200.0, max_steps=10**6)
    return deck.model_copy(update={"beam": bunch(4, gamma=1e5, sigma_x=1e-4, sigma_y=1e-4)})


def two_ranks(particles: int) -> dict[str, float]:
    """Under mpirun: seconds on one rank, on two, and for two independent halves side by side.

    Each is the best of five, taken in turns, since on a shared host either core slows down for seconds at a time.
    """
    world, rounds = Ranks.world(), []
    for _ in range(5):
        alone = time_pass(box_deck(particles, MANY_MODES))[0] if world.rank == 0 else 0.0
        waiting = world.comm.Ibarrier()
        while not waiting.Test():
            time.sleep(0.01)  # a rank that spins would slow its neighbour
        shared = time_pass(box_deck(particles, MANY_MODES), world)[0]
        halves = time_pass(box_deck(particles // 2, MANY_MODES))[0]
        rounds.append(world.max([alone, shared, halves]).tolist())
    return dict(zip(("one", "two", "halves"), map(min, zip(*rounds, strict=True)), strict=True))


def peak_memory(particles: int, steps: int) -> int:
    """In a process of its own: bytes at the peak of a run that stops, restarts and writes all its files."""
    from sympim_mpi.run import runner

    deck = box_deck(particles, FOUR_MODES) if particles > 4 else few_particles()
    deck = deck.model_copy(
        update={
            "run": deck.run.model_copy(update={"max_steps": steps}),
            "output": deck.output.model_copy(update={"every_steps": 10}),
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        runner.run(deck, Path(folder), Ranks.world(), stop_after=steps // 2)
        runner.restart(Path(folder), [], Ranks.world())
    # The peak in getrusage is inherited from the launcher, so Linux's own figure is taken where there is one.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def default_run() -> float:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: on_ranks(2, "-m", "sympim_mpi", cwd=folder))


def main(repeats: int) -> None:
    once = {
        "Peak bytes for each particle, with checkpoint, restart and beam.h5|< 100": (
            in_child(1, peak_memory, 4 * 10**6, 4) - in_child(1, peak_memory, 10**6, 4)
        )
        / 3e6,
        "Peak memory of 1e6 steps over that of 1e5|1": in_child(1, peak_memory, 4, 10**6)
        / in_child(1, peak_memory, 4, 10**5),
    }
    rounds = []
    for _ in range(repeats):
        ranks = in_child(2, two_ranks, 200_001)
        rounds.append(once | {
            "Two ranks, 2e5 particles × 256 modes: speed over one rank's|≥ 1.85": ranks["one"] / ranks["two"],
            "The same over that of two independent halves side by side|≥ 0.95": ranks["halves"] / ranks["two"],
            "The default run on two ranks, from start to exit: s|≤ 5": default_run(),
        })  # fmt: skip
    print_table(rounds)


if __name__ == "__main__":
    main(options(__doc__).repeats)
