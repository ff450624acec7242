"""The time for tracking with the RF system: a pulse under feedback, a travelling-wave structure, and a long gap."""

from pathlib import Path

import harness

from sympim_mpi import Deck, examples
from sympim_mpi.deck import parse_deck

STRUCTURE = """
[beam]
charge = "2 nC"
kinetic_energy = "2 GeV"
points = [[0.0, 0.0, 0.0]]
train = { frequency = "119 MHz", count = 1000, delay = "2 us" }

[[cavity]]
shape = "travelling"
frequency = "2856 MHz"
cells = 86
phase_advance_deg = 120
group_velocity = [0.0204, 0.0065]
r_over_q_per_length = [3900, 4500]
q0 = [14000, 13200]
generator_power = "35 MW"
"""


def deck(text: str, *settings: str) -> Deck:
    return parse_deck(text, "benchmark", Path(), settings)


def main() -> None:
    repeats, pulse = harness.options(__doc__).repeats, examples.read("tesla_pulse")
    sparse = "beam.train.frequency=10 Hz", "beam.train.count=11"
    always_on = "cavity.0.mode.0.pulse=", "cavity.0.mode.0.max_power=", "run.duration="
    cases = {
        "A TESLA pulse with feedback, 3,000 bunches, linear": (deck(pulse), "under 1"),
        "1,000 bunches through 86 cells, linear": (deck(STRUCTURE, "run.model=linear"), "under 5"),
        "The same, thick": (deck(STRUCTURE), "under 5"),
        "11 bunches in 1 s through those cells, linear": (deck(STRUCTURE, "run.model=linear", *sparse), ""),
        "11 bunches in 1 s under feedback that stays on, linear": (deck(pulse, *sparse, *always_on), ""),
    }
    print("| Case | Tracking (s) | Target (s) |\n|---|---|---|")
    for name, (own, target) in cases.items():
        print(
            f"| {name} | {harness.spread(harness.time_pass(own)[0] for _ in range(repeats))} | {target} |", flush=True
        )


if __name__ == "__main__":
    main()
