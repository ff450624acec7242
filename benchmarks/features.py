"""What trains, other kinds of cavity and the finer models cost, and how well a run's time is foreseen.

python benchmarks/features.py [--repeats 3]
"""

import tempfile
from pathlib import Path

from harness import (
    FOUR_MODES,
    MANY_MODES,
    box_deck,
    bunch,
    cpu_seconds,
    eleven_modes,
    finish,
    nine_cells,
    options,
    print_table,
    step_time,
    time_pass,
)

import numpy as np
from convoy import linac_deck, ring_deck

from sympim_mpi import Cavity, Deck, Mode, Run, examples
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder.cost import expected_time
from sympim_mpi.deck import parse_deck
from sympim_mpi.run import Tracker

STEP = 4e-12  # s, the same for all cavities that are compared
PILLBOX = Cavity(shape="pillbox", radius=0.25, length=0.1, max_index=[4, 7, 3])


def with_cavity(cavity: Cavity, particles: int = 6400, **run: str) -> Deck:
    return Deck(run=Run(step=STEP, **{"coupling": "longitudinal"} | run), beam=bunch(particles), cavity=[cavity])


def mapped(folder: Path, count: int) -> Cavity:
    """Modes from on-axis tables, with the same range of shapes and frequencies whatever their number."""
    z, modes = np.linspace(0, 0.1, 201), []
    for n in range(count):
        path = folder / f"{n % 4}.txt"
        field = np.cos(np.pi * (n % 4) * z / 0.1) * np.sin(np.pi * z / 0.1) ** 4
        np.savetxt(path, np.column_stack([z, field]), header="z[m] Ez[V/m]")
        modes.append(Mode(name=str(n), file=path, frequency=1e9 + 4e9 * (n // 4) / (count // 4 - 1), map_energy=1e-12))
    return Cavity(shape="map", mode=modes)


def foreseen(deck: Deck) -> float:
    """The time that is printed at a run's start, over the time that it takes."""
    tracker = Tracker.start(deck, Ranks.alone())
    return expected_time(tracker.machine) / cpu_seconds(lambda: finish(tracker))


def measure(maps: dict[int, Cavity], nine: Cavity) -> dict[str, float]:
    def cost(cavity: Cavity, particles: int = 6400, **run: str) -> float:
        return step_time(with_cavity(cavity, particles, **run))

    def train(*arguments: int) -> float:
        return time_pass(eleven_modes(*arguments))[0]

    box = box_deck(1, MANY_MODES).cavity[0]
    plain = cost(box)
    # Full coupling adds the TE modes up to the same index, so these then have 288 and 245 modes.
    small_box, small_pillbox = (
        cavity.model_copy(update={"max_index": index}) for cavity, index in ((box, (6, 6, 3)), (PILLBOX, (3, 5, 3)))
    )
    decks = {
        "4 box modes": box_deck(10**5, FOUR_MODES),
        "256 box modes": box_deck(12_800, MANY_MODES),
        "TE and TM modes of a pillbox": with_cavity(small_pillbox, 1000, coupling="full"),
        "a nine-cell map": Deck(beam=bunch(10_000, sigma_x=5e-4, sigma_y=5e-4), cavity=[nine]),
        "a long bunch in it": Deck(beam=bunch(3000, sigma_x=5e-4, sigma_y=5e-4, sigma_z=0.03), cavity=[nine]),
        "one-particle bunches": eleven_modes(1000),
        "the same with linear maps": eleven_modes(20_000, 10, model="linear"),
        "a ring of rigid bunches": ring_deck(1).replace({"ring.turns": 10_000}),
        "a ring of bunches of 100": ring_deck(100).replace({"ring.turns": 1000}),
        "a linac with bunches of 500": linac_deck().replace({"beam.train.count": 2000}),
        "the klystron": parse_deck(examples.read("klystron"), "klystron", Path(), ["run.max_steps=2000"]),
    }
    return {
        "Ten times the bunches: time|10": train(3000) / train(300),
        "Ten times the cavities: time|10": train(200, 20) / train(200, 2),
        "256 pillbox modes over 256 box modes|≤ 4": cost(PILLBOX) / plain,
        "256 mapped modes over 16, 1e5 particles|≤ 2": cost(maps[256], 10**5) / cost(maps[16], 10**5),
        "With TE modes, over longitudinal coupling, per mode of a box|≤ 6": (
            cost(small_box, coupling="full") / 288 / (plain / 256)
        ),
        "The same in a pillbox|≤ 6": cost(small_pillbox, 1600, coupling="full") / 245 / (cost(PILLBOX, 1600) / 256),
        "Variational over explicit, 256 box modes|≤ 3": cost(box, integrator="variational") / plain,
    } | {f"Foreseen time over measured: {name}|0.5 to 2": foreseen(deck) for name, deck in decks.items()}


def main(repeats: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        maps, nine = {count: mapped(Path(folder), count) for count in (16, 256)}, nine_cells(Path(folder))
        print_table([measure(maps, nine) for _ in range(repeats)])


if __name__ == "__main__":
    main(options(__doc__).repeats)
