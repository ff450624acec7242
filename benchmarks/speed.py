"""The speed and memory targets, beside the plain NumPy step.

    python benchmarks/speed.py [--repeats 3]

Times are of whole passes, as `run` drives them: walls, shape, default history and Allreduce included.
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
    fma_time,
    in_child,
    on_ranks,
    options,
    seconds,
    spread,
    step_time,
    time_pass,
)

import numpy as np
from scipy.constants import c, e, m_e

from sympim_mpi import Deck, Run, Simulation, plain_step
from sympim_mpi.deck import parse_mode_name
from sympim_mpi.parallel import Ranks


def plain_step_time(deck: Deck, steps: int) -> float:
    """Seconds for one plain step, with the bunch inside the cavity."""
    simulation, spec = Simulation(deck), deck.cavity[0]
    summary, own, a = simulation.summary(), simulation.particles(), simulation.amplitudes()
    indices = np.array([parse_mode_name(mode["name"])[1:] for mode in summary["modes"]])
    box = plain_step.PlainBox((spec.width, spec.height, spec.length), indices, c * summary["step_s"], summary["step_s"])
    momenta = (own[name] * e / c for name in ("px", "py", "pz"))
    state = plain_step.PlainState(
        own["x"], own["y"], own["z"] + 0.02, *momenta, own["weight"] / e, a.imag / box.omega, a.real, -e, m_e
    )
    return seconds(lambda: [plain_step.step(state, box, summary["step_s"]) for _ in range(steps)]) / steps


def few_particles() -> Deck:
    """A million steps of four particles, so stiff that they stay inside a box that long."""
    deck = box_deck(4, FOUR_MODES, length=3200.0, max_steps=10**6)
    return deck.model_copy(update={"beam": bunch(4, gamma=1e5, sigma_x=1e-4, sigma_y=1e-4)})


def two_ranks(particles: int) -> dict[str, float]:
    """Under mpirun: seconds on one rank, on two, and for two independent halves side by side."""
    world = Ranks.world()
    alone = time_pass(box_deck(particles, MANY_MODES))[0] if world.rank == 0 else 0.0
    waiting = world.comm.Ibarrier()
    while not waiting.Test():
        time.sleep(0.01)  # a rank that spins would slow its neighbour
    shared = time_pass(box_deck(particles, MANY_MODES), world)[0]
    halves = time_pass(box_deck(particles // 2, MANY_MODES))[0]
    return dict(zip(("one", "two", "halves"), world.max([alone, shared, halves]).tolist(), strict=True))


def peak_memory(particles: int, steps: int) -> int:
    """In a process of its own: bytes at the peak of a run that stops, restarts and writes all its files."""
    from sympim_mpi import runner

    deck = box_deck(particles, FOUR_MODES) if particles > 4 else few_particles()
    deck = deck.model_copy(
        update={"run": Run(max_steps=steps), "output": deck.output.model_copy(update={"every_steps": 10})}
    )
    with tempfile.TemporaryDirectory() as folder:
        runner.run(deck, Path(folder), Ranks.world(), stop_after=steps // 2)
        runner.restart(Path(folder), [], Ranks.world())
    # The peak in getrusage is inherited from the launcher, so Linux's own figure is taken where there is one.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def default_run(cache: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: on_ranks(2, "-m", "sympim_mpi", cwd=folder, env={"NUMBA_CACHE_DIR": cache}))


def measure() -> dict[str, float]:
    """One round of every figure. The unit is taken again beside each, since the machine's speed drifts."""
    found = {"fma_ns": 1e9 * fma_time()}
    for name, particles, modes, per in (
        ("small", 12_800, MANY_MODES, 256),
        ("large", 10**6, MANY_MODES, 256),
        ("everyday", 10**6, FOUR_MODES, 1),
        ("huge", 10**7, FOUR_MODES, 1),
    ):
        elapsed, steps = time_pass(box_deck(particles, modes))
        found[name + "_s"], found[name] = elapsed, elapsed / (steps * particles * per * fma_time())
    found["small_ns"] = found["small"] * found["fma_ns"]
    found["large_ratio"], found["huge_ratio"] = found["large"] / found["small"], found["huge_s"] / found["everyday_s"]
    found["plain_small"] = plain_step_time(box_deck(12_800, MANY_MODES), 3) / (12_800 * 256 * fma_time())
    found["plain_everyday"] = plain_step_time(box_deck(10**6, FOUR_MODES), 2) / (10**6 * fma_time())
    found["few_us"], found["plain_few_us"] = (
        1e6 * step_time(few_particles()),
        1e6 * plain_step_time(few_particles(), 1000),
    )
    ranks = in_child(2, two_ranks, 10**6)
    found["speedup"], found["of_halves"] = ranks["one"] / ranks["two"], ranks["halves"] / ranks["two"]
    found["bytes"] = (in_child(1, peak_memory, 10**7, 4) - in_child(1, peak_memory, 10**6, 4)) / 9e6
    found["growth"] = in_child(1, peak_memory, 4, 10**6) / in_child(1, peak_memory, 4, 10**5)
    with tempfile.TemporaryDirectory() as cache:
        found["first_s"], found["again_s"] = default_run(cache), default_run(cache)
    return found


TABLE = [
    ("The unit, FMA, in ns", "", "fma_ns", None),
    ("12,800 particles × 256 modes: FMA per particle, mode and step", "≤ 12", "small", "plain_small"),
    ("The same in ns; the paper has 500", "≤ 0.5", "small_ns", None),
    ("1e6 particles × 256 modes: cost per particle, over that", "≤ 1", "large_ratio", None),
    ("1e6 particles × 4 modes: FMA per particle and step", "≤ 500", "everyday", "plain_everyday"),
    ("4 particles × 4 modes, 1e6 steps: µs per step", "≤ 2", "few_us", "plain_few_us"),
    ("Two ranks, 1e6 × 256: speed over one rank's", "≥ 1.85", "speedup", None),
    ("or over that of two independent halves side by side", "≥ 0.95", "of_halves", None),
    ("Peak bytes per particle, with checkpoint, restart and beam.h5", "≤ 100", "bytes", None),
    ("Peak memory of 1e6 steps over that of 1e5", "1", "growth", None),
    ("1e7 particles × 4 modes: time over that of 1e6", "≤ 11", "huge_ratio", None),
    ("The default run on two ranks, start to exit: s", "≤ 5", "again_s", None),
    ("The same when it must compile first: s", "≤ 45", "first_s", None),
]


def main(repeats: int) -> None:
    rounds = [measure() for _ in range(repeats)]
    print(f"| Work | Target | Median (range) of {repeats} | Plain NumPy |\n|---|---|---|---|")
    for work, target, *names in TABLE:
        print(
            "|",
            " | ".join([work, target, *(spread(own[name] for own in rounds) if name else "" for name in names)]),
            "|",
        )


if __name__ == "__main__":
    main(options(__doc__).repeats)
