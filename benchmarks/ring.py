"""The time that a particle takes for one turn of a ring with one cavity, on one core.

    python benchmarks/ring.py [--repeats 3]

It includes radiation, and the default output. An FMA is one multiply-add of dgemm in the same run.
"""

import time
from pathlib import Path

from harness import finish, fma_time, options, spread

from sympim_mpi import examples
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import Tracker

TARGET = 1000  # FMA
RADIATION = ["ring.geometric_emittance_x=6 nm", "ring.geometric_emittance_y=0.06 nm", "ring.energy_spread=0.07 %"]
GAUSSIAN = 'macroparticles = {}\nsigma_x = "0.2 mm"\nsigma_y = "0.02 mm"\nsigma_z = "4 mm"'
# Particles in a bunch, bunches, and turns.
CASES = ((10_000, 1, 2000), (1000, 20, 500), (1, 20, 100_000), (1, 200, 10_000))


def turn_time(particles: int, bunches: int, turns: int) -> float:
    """Seconds of processor time for each particle and turn."""
    text = examples.read("storage_ring")
    settings = [f"ring.turns={turns}", f"beam.train.frequency={2.5 * bunches} MHz", f"beam.charge={1 / bunches} nC"]
    if particles > 1:
        text, settings = text.replace("points = [[0, 0, 0]]", GAUSSIAN.format(particles)), settings + RADIATION
    tracker = Tracker.start(parse_deck(text, "storage_ring", Path(), settings), Ranks.alone())
    started = time.process_time()
    finish(tracker)
    return (time.process_time() - started) / (particles * bunches * turns)


def main(repeats: int) -> None:
    print("| Ring | ns for a particle and a turn | FMA | Target |\n|---|---|---|---|")
    for particles, bunches, turns in CASES:
        pairs = [(turn_time(particles, bunches, turns), fma_time()) for _ in range(repeats)]
        nanoseconds, ratios = spread(1e9 * own for own, _ in pairs), spread(own / unit for own, unit in pairs)
        print(f"| {bunches} × {particles:,} particles | {nanoseconds} | {ratios} | {TARGET:,} |")


if __name__ == "__main__":
    main(options(__doc__).repeats)
