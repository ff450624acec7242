"""The speed of passage maps: one bunch in one cavity, a long linac, and a threshold.

python benchmarks/passage_maps.py [--repeats N]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import cpu_seconds, fma_time, options, seconds, spread

import numpy as np

from sympim_mpi import load_deck
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.run import Tracker
from sympim_mpi.run.runner import run_tracker


def linac(cavities: int, dipoles: int, bunches: int, model: str = "linear", rate: str = "3.25 MHz") -> str:
    """A deck: nine-cell cavities of 20 MV with scattered dipole modes, and a quadrupole after each."""
    frequencies = np.linspace(1.65e9, 2.58e9, dipoles // 2).repeat(2)
    modes = [
        f'{{ name = "dipole {n}", azimuthal = 1, frequency = {f}, r_over_q = 20, q_loaded = 5e4, '
        f"polarization_deg = {90 * (n % 2)} }},"
        for n, f in enumerate(frequencies)
    ]
    return f"""
        run = {{ model = "{model}" }}
        route = {{ path = ["{cavities // 2}*cell"] }}
        lines = {{ cell = ["C", "gap", "qf", "gap", "C", "gap", "qd", "gap"] }}
        element = [
            {{ name = "gap", kind = "drift", length = 0.2 }},
            {{ name = "qf", kind = "quadrupole", length = 0.2, k1 = 0.5 }},
            {{ name = "qd", kind = "quadrupole", length = 0.2, k1 = -0.5 }},
        ]

        [beam]
        charge = "1 nC"
        kinetic_energy = "150 MeV"
        points = [[1e-4, 1e-4, 0]]
        train = {{ count = {bunches}, frequency = "{rate}" }}

        [[cavity]]
        name = "C"
        shape = "lumped"
        length = 1.0377
        frequency_spread = "1 MHz"
        mode = [
            {{ name = "fundamental", frequency = 1.3e9, r_over_q = 1036, voltage = 2e7, held = true }},
            {" ".join(modes)}
        ]
    """


def passage_cost(path: Path) -> tuple[float, float]:
    """FMA for each passage, with its drifts and its quadrupole: with the default output, and in the loop alone."""
    tracker, unit = Tracker.start(load_deck(path), Ranks.alone()), fma_time()
    whole = cpu_seconds(lambda: run_tracker(tracker, path.with_name("short"), overwrite=True))
    unit = (unit + fma_time()) / 2
    return whole / (tracker.steps * unit), tracker.loop_time / (tracker.steps * unit)


def command(*arguments: object) -> tuple[float, float]:
    """The seconds and the megabytes of memory that a whole command takes."""
    usage = []

    def run() -> None:
        job = subprocess.Popen([sys.executable, "-m", "sympim_mpi", *map(str, arguments)], stdout=subprocess.DEVNULL)
        _, status, resources = os.wait4(job.pid, 0)
        assert status == 0, arguments
        usage.append(resources.ru_maxrss / 1e3)

    return seconds(run), usage[0]


def whole_run(folder: Path, cavities: int, bunches: int) -> tuple[float, float, float]:
    """Seconds, and the megabytes of memory and of output."""
    (folder / "linac.toml").write_text(linac(cavities, 28, bunches))
    cost = command("run", folder / "linac.toml", "--output", folder / "out", "--overwrite")
    return *cost, sum(file.stat().st_size for file in (folder / "out").rglob("*")) / 1e6


def main() -> None:
    repeats = options(__doc__).repeats
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for model in ("linear", "thin"):
            (folder / "short.toml").write_text(linac(20, 10, 400_000, model))
            costs = [passage_cost(folder / "short.toml") for _ in range(repeats)]
            written, loop = map(spread, zip(*costs, strict=True))
            print(f"A one-particle bunch through 11 modes, {model}: {written} FMA (target 3,000); in the loop {loop}")
        print(f"One FMA: {fma_time() * 1e9:.3g} ns")

        whole = whole_run(folder, 800, 2700)
        print(f"800 cavities, 2,700 bunches: {whole[0]:.3g} s (target 60), {whole[2]:.3g} MB of output (target 200)")
        for what, tenth in (("cavities", whole_run(folder, 80, 2700)), ("bunches", whole_run(folder, 800, 270))):
            time, memory = whole[0] / tenth[0], whole[1] / tenth[1]
            print(f"Ten times the {what}: {time:.2g} times the time, {memory:.2g} times the memory (target 11)")

        search = ("threshold", "two_pass_linac", "--output", folder / "search", "--overwrite")
        print(f"threshold two_pass_linac: {spread(command(*search)[0] for _ in range(repeats))} s (target 5)")


if __name__ == "__main__":
    main()
