"""The nine-cell TESLA cavity, from its dimensions to the first step of tracking: once solved, and then from the cache.

Each figure is that of a new process, from its start, with the kernel already compiled.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

from sympim_mpi.kernel.compiler.jit import kernel_folder

DECK = """
[beam]
charge = "1 nC"
kinetic_energy = "1 GeV"
points = [[0.005, 0, 0]]

[[cavity]]
shape = "elliptical"
cells = 9
pipe_length = "150 mm"
max_frequency = "3.25 GHz"
"""
HALF_CELLS = {
    "mid_cell": (57.7, 35, [42, 42], [12, 19]),
    "first_cell": (56, 39, [40.3, 40.3], [10, 13.5]),
    "last_cell": (57, 39, [42, 42], [9, 12.8]),
}
PROGRAM = """
import sys, time
from sympim_mpi import Simulation, load_deck
simulation = Simulation(load_deck(sys.argv[1]))
simulation.step()
print(time.process_time())
orders = [mode["azimuthal"] for mode in simulation.summary()["modes"]]
print(orders.count(0), "monopoles, and", orders.count(1) // 2, "dipoles in both polarisations", end="")
"""


def deck_text() -> str:
    text = DECK
    for name, (length, iris, equator_axes, iris_axes) in HALF_CELLS.items():
        text += (
            f'[cavity.{name}]\nhalf_length = "{length} mm"\niris_radius = "{iris} mm"\nequator_radius = "103.3 mm"\n'
        )
        for key, axes in (("equator_axes", equator_axes), ("iris_axes", iris_axes)):
            text += f"{key} = {[f'{own} mm' for own in axes]}\n"
    return text


def measure(deck: Path, cache: Path) -> tuple[float, float, str]:
    """Seconds of processor time, gigabytes, and which modes there are."""
    environment = harness._ENVIRONMENT | {"NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, deck], env=environment, stdout=subprocess.PIPE, text=True
    ) as child:
        lines = child.stdout.read().splitlines()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("The run failed.")
    return float(lines[-2]), usage.ru_maxrss / 1e6 * 1.024, lines[-1]


def three_runs() -> list[tuple[float, float, str]]:
    with tempfile.TemporaryDirectory() as scratch:
        # A cache that has the kernel, and no solved wall.
        cache, deck, kernels = Path(scratch), Path(scratch, "tesla.toml"), kernel_folder()
        (cache / "sympim-mpi").mkdir()
        (cache / "sympim-mpi" / kernels.name).symlink_to(kernels)
        deck.write_text(deck_text())
        runs = [measure(deck, cache), measure(deck, cache)]
        deck.write_text(deck_text().replace("1 nC", "2 nC"))
        return [*runs, measure(deck, cache)]


def main() -> None:
    repeats = harness.options(__doc__).repeats
    harness.time_pass(harness.box_deck(1, harness.FOUR_MODES))  # compiles the kernel
    rounds = [three_runs() for _ in range(repeats)]
    print(rounds[0][0][2])
    names = "First run (target 20 s and 1 GB)", "Second run (target 3 s)", "With another beam"
    for name, runs in zip(names, zip(*rounds, strict=True), strict=True):
        print(f"{name}: {harness.spread(run[0] for run in runs)} s, {max(run[1] for run in runs):.2f} GB")


if __name__ == "__main__":
    main()
