"""A ring of 400 bunches of 10,000 particles: what every rank repeats, and from that its strong scaling, modelled.

    python benchmarks/ring_scaling.py [--repeats 3]

The repeated work is measured on a second rank that is given no bunch. The model is the one by which a run chooses how
to share its work and `modes` suggests ranks, with the measured times and lengths in place of its own. The network is
assumed. With the package accelerator-toolbox, it also compares the speed on one core with pyAT's.
"""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from harness import cpu_seconds, in_child, options, panels, save, spread

import numpy as np
from convoy import ring_deck

from sympim_mpi import Simulation
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.beam.sharing import Sharing
from sympim_mpi.builder import build
from sympim_mpi.builder.cost import FMA_TIME, Cost, bunch_cost, choose_sharing
from sympim_mpi.run import Tracker

BUNCHES, PARTICLES = 400, 10_000
FIRST_TURNS, TURNS = 2, 8
RANK_COUNTS = {"powers of 2": 2 ** np.arange(11), "divisors of the fill": np.array([25, 50, 100, 200, 400])}


@dataclass(frozen=True)
class AllOnFirst(Sharing):
    def owners(self, numbers: np.ndarray) -> np.ndarray:
        return 0 * numbers


def measure(repeats: int) -> list[tuple[float, float, float, float]]:
    """Under mpirun, for a bunch and a turn: the busy seconds of each rank, the Allreduces, and the numbers in them."""
    world = Ranks.world()
    deck = ring_deck(PARTICLES, BUNCHES).replace({"output.every_steps": 8 * BUNCHES})
    tracker = Tracker.of(deck, build(deck, world), world, AllOnFirst(2, range(BUNCHES)))
    tracker.advance(FIRST_TURNS * BUNCHES)
    mpi, rounds = tracker.arrays.mpi, []
    # As after the first thousand turns, when few are recorded.
    tracker.arrays.beam.bunches["passes"] += 2**20 + 2
    for _ in range(repeats):
        before = np.array([tracker.loop_time - mpi["time"], mpi["calls"], mpi["numbers"]])
        tracker.advance(TURNS * BUNCHES)
        busy, calls, numbers = ([tracker.loop_time - mpi["time"], mpi["calls"], mpi["numbers"]] - before) / (
            TURNS * BUNCHES
        )
        rounds.append((*world.gather(busy), calls, numbers))
    return rounds


def draw_scaling(repeats: int, output: Path) -> None:
    rounds = np.array(in_child(2, measure, repeats))
    whole, repeated, calls, numbers = np.median(rounds, axis=0)
    print(f"A particle and a turn on one rank: {spread(1e9 * rounds[:, 0] / PARTICLES)} ns")
    print(
        f"Repeated on every rank: {spread(1e9 * rounds[:, 1])} ns a bunch, "
        f"{spread(100 * rounds[:, 1] / rounds[:, 0])} %"
    )
    print(f"In a turn: {calls * BUNCHES:.3g} Allreduces, of {8 * numbers * BUNCHES:,.0f} bytes in all")

    machine = build(ring_deck(PARTICLES, BUNCHES), Ranks.alone()).machine
    on_two = bunch_cost(machine, Sharing.of_fill(2, BUNCHES))
    # The measured repeated work includes the copying of messages, which the model adds by itself.
    copying = on_two._replace(allreduces=0.0, numbers=numbers).copying()
    scales = (whole - repeated) / FMA_TIME / (2 * on_two.shared), (repeated / FMA_TIME - copying) / on_two.repeated
    factors = np.array([*scales, 1.0, numbers / on_two.numbers])
    print(f"Measured over the model's own: shared work, repeated work, messages {factors[[0, 1, 3]].round(2)}")
    alone = Cost(*factors * bunch_cost(machine, Sharing(1))).on(1)
    figure, axes = panels(1)
    print("| Ranks | Modelled speed-up | Efficiency |\n|---|---|---|")
    for name, counts in RANK_COUNTS.items():
        ways = [choose_sharing(machine, int(ranks)) for ranks in counts]
        speedups = [alone / Cost(*factors * bunch_cost(machine, way)).on(way.ranks) for way in ways]
        for ranks, speedup in zip(counts, speedups, strict=True):
            print(f"| {ranks:,} | {speedup:.3g} | {speedup / ranks:.0%} |")
        axes.loglog(counts, speedups, "o--", label=f"modelled, {name}")
    axes.loglog([1, 1024], [1, 1024], "k:", label="ideal")
    axes.set(title=f"A ring of {BUNCHES} bunches × {PARTICLES:,} particles", xlabel="ranks", ylabel="speed-up")
    axes.legend()
    save(figure, output / "ring_scaling.png")


def compare_with_pyat(repeats: int) -> None:
    """100 bunches of 1,000 particles, a main and a passive harmonic cavity, and radiation. The two codes take turns."""
    from harmonic_cavity import make_deck, pyat_ring

    sizes = {"ring.harmonic": 100, "beam.train.count": 100, "beam.macroparticles": 1000}
    deck = make_deck().replace(sizes | {"ring.turns": 10**6})
    simulation, (ring, particles) = Simulation(deck), pyat_ring(deck)
    simulation.step(200 * 300)
    pairs = [
        (
            cpu_seconds(lambda: simulation.step(200 * 100)) / 100,
            cpu_seconds(lambda: ring.track(particles, nturns=10, refpts=None, in_place=True, keep_counter=True)) / 10,
        )
        for _ in range(repeats)
    ]
    here, there = (spread(1e4 * pair[code] for pair in pairs) for code in (0, 1))
    print(
        f"ns for a particle and a turn: {here}, and in pyAT {there}; ratio {spread(b / a for a, b in pairs)}, target 15"
    )


if __name__ == "__main__":
    chosen = options(__doc__, repeats=5)
    draw_scaling(chosen.repeats, chosen.output)
    if find_spec("at"):
        compare_with_pyat(chosen.repeats)
