"""Rings and trains: their speed on one core against an earlier commit, and on two ranks against one.

    python benchmarks/convoy.py [--against 46d24a8] [--repeats 9]

The runs that are compared take turns, for a fraction of a second each, so that they meet the same noise of the host.
All have the default output, and are timed after their first turns, in which the history has a row for every bunch.
The earlier commit runs in this environment, and 46d24a8 needs a package that is no longer installed: pip install pint.
"""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from math import ceil
from pathlib import Path

from harness import in_child, options, seconds, spread

from sympim_mpi import Deck, examples, load_deck
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.cost import expected_time
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import Tracker

RING = """
run.model = "thin"
route.path = ["rf", "arc"]
element = [
  {{ name = "arc", kind = "arc", tune_x = 9.28, tune_y = 4.19, beta_x = 8, beta_y = 5, momentum_compaction = 3e-3 }},
]

[ring]
turns = 100_000_000
harmonic = {slots}
energy_loss = "300 keV"
damping_time_x = "5 ms"
damping_time_y = "5 ms"
damping_time_z = "2.5 ms"
{excitation}

[beam]
charge = "0.25 nC"
kinetic_energy = "1.5 GeV"
train = {{ frequency = "500 MHz", count = {bunches} }}
{particles}

[[cavity]]
name = "rf"
shape = "lumped"
length = "30 cm"
mode = [
  {{ name = "main", frequency = "500 MHz", r_over_q = 200, voltage = "1.5 MV", q_loaded = 1e4, detuning = "-20 kHz" }},
  {{ name = "higher", frequency = "817.52 MHz", r_over_q = 2, q_loaded = 2e4 }},
]
"""
EXCITATION = 'geometric_emittance_x = "6 nm"\ngeometric_emittance_y = "0.06 nm"\nenergy_spread = "0.07 %"'
GAUSSIAN = 'macroparticles = {}\nsigma_x = "0.2 mm"\nsigma_y = "0.02 mm"\nsigma_z = "4 mm"'
BUNCHES = 240
# Particles in a bunch: the turns before the timing and in one timing, and the targets on one core and on two ranks.
CASES = {1: (4400, 1000, 6, 0.95), 100: (1100, 64, 5, 1.8), 1000: (270, 16, 4, 1.8)}
# Times the steps that it is told to, by the public interface alone, which every commit has.
WORKER = """
import sys, time, warnings
import sympim_mpi
warnings.simplefilter("ignore")
simulation = sympim_mpi.Simulation(sympim_mpi.load_deck(sys.argv[1]))
for line in sys.stdin:
    started = time.process_time()
    simulation.step(int(line))
    print(time.process_time() - started, flush=True)
"""


def ring_text(particles: int, bunches: int = BUNCHES, slots: int | None = None) -> str:
    shape, excitation = (GAUSSIAN.format(particles), EXCITATION) if particles > 1 else ("points = [[0, 0, 0]]", "")
    return RING.format(slots=slots or bunches, bunches=bunches, particles=shape, excitation=excitation)


def ring_deck(particles: int, bunches: int = BUNCHES, slots: int | None = None) -> Deck:
    return parse_deck(ring_text(particles, bunches, slots), "ring", Path(), [])


def linac_deck() -> Deck:
    """The example, with bunches of 500 particles."""
    text = examples.read("two_pass_linac").replace(
        "points = [[0, 0, 0]]", GAUSSIAN.format(500).replace("4 mm", "0.6 mm")
    )
    return parse_deck(text, "linac", Path(), ["run.model=linear", "beam.train.count=1e8", "beam.charge=1 pC"])


def worker_in(tree: Path, deck: Path) -> tuple[subprocess.Popen[str], Callable[[int], float]]:
    process = subprocess.Popen(
        [sys.executable, "-c", WORKER, deck], cwd=tree, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )

    def time_of(steps: int) -> float:
        assert process.stdin and process.stdout
        print(steps, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return process, time_of


def on_one_core(commit: str, repeats: int) -> None:
    checkout = Path(__file__).resolve().parents[1]
    print(f"| Particles in a bunch | ns for a particle and a turn | The same at {commit} | Ratio | Target |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "sympim_mpi"], cwd=checkout)
        with tarfile.open(fileobj=io.BytesIO(archive)) as packed:
            packed.extractall(folder, filter="data")
        for particles, (first_turns, turns, target, _) in CASES.items():
            deck = Path(folder, "ring.toml")
            deck.write_text(ring_text(particles))
            (new, time_now), (old, time_then) = (worker_in(tree, deck) for tree in (checkout, Path(folder)))
            time_now(first_turns * BUNCHES)
            time_then(BUNCHES * (first_turns if particles == 1 else 70))  # its rows cost nothing beside the particles
            steps, unit = turns * BUNCHES, 1e9 / (turns * BUNCHES * particles)
            pairs = [(time_now(steps) * unit, time_then(steps // 4) * 4 * unit) for _ in range(repeats)]
            now, then = zip(*pairs, strict=True)
            print(f"| {particles:,} | {spread(now)} | {spread(then)} | {spread(b / a for a, b in pairs)} | {target} |")
            new.communicate()
            old.communicate()


def time_on_ranks(particles: int, repeats: int) -> list[tuple[float, float, float, float]]:
    """Under mpirun: seconds on one rank, on both, and for half the bunches on each; and Allreduces in a turn."""
    world = Ranks.world()
    first_steps, steps = (BUNCHES * turns for turns in CASES[particles][:2]) if particles else (70_000, 8192)
    deck, half = (ring_deck(particles), ring_deck(particles, BUNCHES // 2)) if particles else (linac_deck(),) * 2
    alone, shared, halves = (
        Tracker.start(deck, Ranks.alone()),
        Tracker.start(deck, world),
        Tracker.start(half, Ranks.alone()),
    )

    def time_of(tracker: Tracker, count: int) -> float:
        def work() -> None:
            goal = tracker.steps + count
            while tracker.steps < goal:
                tracker.advance(goal - tracker.steps)
                tracker.take_rows()

        world.sum(0.0)
        taken = seconds(work)
        world.wait(lambda: None)  # an idle rank sleeps, as if it were not there
        return float(world.max(taken))

    def round_of(count: int) -> tuple[float, float, float, float]:
        calls = int(shared.arrays.mpi["calls"])
        times = time_of(alone, count * (world.rank == 0)), time_of(shared, count), time_of(halves, count // 2)
        return *times, (int(shared.arrays.mpi["calls"]) - calls) * BUNCHES / count

    round_of(first_steps)
    return [round_of(steps) for _ in range(repeats)]


def on_two_ranks(repeats: int) -> None:
    print("| Work | Two ranks over one | Target | Over two independent halves | Allreduces for 240 passages |")
    print("|---|---|---|---|---|")
    for particles, target in [*((particles, case[-1]) for particles, case in CASES.items()), (0, 1.7)]:
        rounds = in_child(2, time_on_ranks, particles, repeats)
        name = f"Ring, {particles:,} in a bunch" if particles else "Two-pass linac, linear, 500 in a bunch"
        over_one, over_halves = (spread(times[column] / times[1] for times in rounds) for column in (0, 2))
        print(f"| {name} | {over_one} | {target} | {over_halves} | {spread(times[3] for times in rounds)} |")


def time_examples(repeats: int) -> list[tuple[str, str, list[float]]]:
    """Under mpirun: each one's sharing, and its time on both ranks over that of one. Both cores are busy in either."""
    world, rows = Ranks.world(), []

    def time_of(deck: Deck, ranks: Ranks) -> tuple[float, str]:
        tracker = Tracker.start(deck, ranks)
        goal = min(tracker.expected_steps, ceil(tracker.expected_steps / expected_time(tracker.machine)))  # a second
        world.sum(0.0)
        while tracker.steps < goal and not tracker.finished:
            tracker.advance(goal - tracker.steps)
        return float(world.max(tracker.loop_time)), tracker.sharing.name

    for name in examples.names():
        deck = load_deck(name)
        pairs = [(time_of(deck, Ranks.alone()), time_of(deck, world)) for _ in range(repeats)]
        rows.append((name, pairs[0][1][1], [shared[0] / alone[0] for alone, shared in pairs]))
    return rows


def examples_on_two_ranks(repeats: int) -> None:
    print("| Example | Sharing | Time on two ranks over one; the target is at most 1.1 |\n|---|---|---|")
    for name, sharing, ratios in in_child(2, time_examples, repeats):
        print(f"| {name} | {sharing} | {spread(ratios)} |")


if __name__ == "__main__":
    chosen = options(__doc__, against="46d24a8", repeats=9)
    on_one_core(chosen.against, chosen.repeats)
    on_two_ranks(chosen.repeats)
    examples_on_two_ranks(3)
