"""The processor time and the memory of a ring's equilibrium and of its linear threshold, on one core.

    python benchmarks/ring_studies.py [--repeats 3]

Each time is that of the Python function, from the deck to the result, once the program has been loaded.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial

from harness import cpu_seconds, options, spread

import numpy as np

from sympim_mpi import Deck, find_equilibrium, find_threshold


def light_source(slots: int, bunches: int, *, higher_modes: int = 0) -> Deck:
    """With a passive third harmonic near the flat potential; or with rigid bunches, and higher modes instead."""
    random = np.random.default_rng(0)
    main = {"name": "main", "frequency": 5e8, "r_over_q": 200, "q_loaded": 2e4, "voltage": 3e6, "detuning": -12e3}
    third = {"name": "third", "frequency": 1.5e9, "r_over_q": 176, "q_loaded": 2e8, "detuning": 45e3}
    higher = [
        {"name": f"higher {number}", "frequency": random.uniform(7e8, 3e9), "r_over_q": 10, "q_loaded": 2e4}
        | ({"azimuthal": 1, "polarization_deg": 45 * (number % 4 - 1)} if number % 2 else {})
        for number in range(higher_modes)
    ]
    damping = {f"damping_time_{plane}": 1e-2 for plane in "xyz"}
    particles = {"points": [[0, 0, 0]]} if higher else {"macroparticles": 1000}
    optics = {"tune_x": 18.2, "tune_y": 10.3, "beta_x": 8, "beta_y": 5, "momentum_compaction": 4e-4}
    return Deck(
        run={"model": "thin"},
        ring={"turns": 1, "harmonic": slots, "energy_loss": 8e5, "energy_spread": 0 if higher else 9e-4} | damping,
        beam={"charge": 0.45 * slots / 5e8 / bunches, "kinetic_energy": 3e9, **particles}
        | {"train": {"frequency": 5e8, "count": bunches}},
        route={"path": ["rf", "arc"]},
        element=[{"name": "arc", "kind": "arc", **optics}],
        cavity=[{"name": "rf", "shape": "lumped", "length": 0.3, "mode": [main, *(higher or [third])]}],
    )


# The work, and its target in s.
CASES: dict[str, tuple[Callable[[], object], float | None]] = {
    "Equilibrium, 400 even bunches": (partial(find_equilibrium, light_source(400, 400)), 1),
    "Equilibrium, 400 bunches and a gap": (partial(find_equilibrium, light_source(432, 400)), 30),
    "Equilibrium, 1,600 bunches and a gap": (partial(find_equilibrium, light_source(1632, 1600)), None),
    "Threshold, 400 even bunches, 50 modes": (partial(find_threshold, light_source(400, 400, higher_modes=49)), 3),
    "Threshold, 400 bunches and a gap, 50 modes": (partial(find_threshold, light_source(432, 400, higher_modes=49)), 3),
    "Threshold, 1,600 even bunches, 50 modes": (
        partial(find_threshold, light_source(1600, 1600, higher_modes=49)),
        None,
    ),
}


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(repeats: int) -> None:
    find_equilibrium(light_source(40, 30))
    print("| Work | s | Target | Peak MB |\n|---|---|---|---|")
    for name, (work, target) in CASES.items():
        seconds = spread((cpu_seconds(work) for _ in range(repeats)), 2)
        print(f"| {name} | {seconds} | {target or ''} | {peak_megabytes(work):.0f} |")


if __name__ == "__main__":
    main(options(__doc__).repeats)
