"""The nine-cell TESLA cavity, from its dimensions to the first step of tracking: once solved, and then from the cache.

Each figure is that of a whole new process, in processor time, with the kernel already compiled.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

from sympim_mpi.kernel.compiler.jit import cache_folder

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
import sys
from sympim_mpi import Simulation, load_deck
simulation = Simulation(load_deck(sys.argv[1]))
simulation.step()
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


def measure(deck: Path, cache: Path) -> str:
    environment = harness._ENVIRONMENT | {"NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, deck], env=environment, stdout=subprocess.PIPE, text=True
    ) as child:
        modes = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("The run failed.")
    return f"{usage.ru_utime + usage.ru_stime:.2f} s and {usage.ru_maxrss / 1e6 * 1.024:.2f} GB for {modes}"


def main() -> None:
    harness.options(__doc__)
    harness.time_pass(harness.box_deck(1, harness.FOUR_MODES))  # compiles the kernel
    with tempfile.TemporaryDirectory() as scratch:
        # A cache that has the kernel, and no solved wall.
        deck, kernels = Path(scratch, "tesla.toml"), cache_folder()
        Path(scratch, "sympim-mpi").mkdir()
        Path(scratch, "sympim-mpi", kernels.name).symlink_to(kernels)
        deck.write_text(deck_text())
        print(f"First run:  {measure(deck, Path(scratch))}. Target: 20 s and 1 GB for 30 and 30.")
        print(f"Second run: {measure(deck, Path(scratch))}. Target: 3 s.")


if __name__ == "__main__":
    main()
