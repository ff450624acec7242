"""What the benchmarks share: the unit of time, decks, and the timing of steps.

Import it first: it limits BLAS to one thread before NumPy starts, and for --avx2 it chooses the instruction set.
"""

import os
import sys

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
if "--avx2" in sys.argv:
    os.environ |= {"NUMBA_CPU_NAME": "znver3", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}

import argparse
import inspect
import json
import shutil
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import c

from sympim_mpi import Beam, Cavity, Deck, Mode, ModelWarning, Run, Train
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.run import Tracker

warnings.simplefilter("ignore", ModelWarning)
sys.path.append(str(Path(__file__).parents[1]))  # for the plain references under tests/

SIZE = {"width": 0.5, "height": 0.4, "length": 0.1}  # the paper's cavity
FOUR_MODES = [2, 2, 0]  # the paper's
MANY_MODES = [8, 8, 3]


def fma_time() -> float:
    """Seconds for one multiply-add in a one-thread dgemm; the best of five, which makes the unit strict."""
    a = np.ones((768, 768))
    return min(cpu_seconds(lambda: a @ a) for _ in range(5)) / 768**3


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def cpu_seconds(work: Callable[[], object]) -> float:
    """Unlike `seconds`, this leaves out the time for which other programs have had the core."""
    started = time.process_time()
    work()
    return time.process_time() - started


def spread(values: Iterable[float], digits: int = 3) -> str:
    """The median, and the range."""
    low, *_, high = ordered = sorted(2 * list(values))
    middle, low, high = (f"{float(f'{value:.{digits}g}'):g}" for value in (statistics.median(ordered), low, high))
    return f"{middle} ({low} to {high})"


def bunch(particles: int, **keys: Any) -> Beam:
    usual = {"charge": 1e-9, "gamma": 50, "sigma_x": 5e-3, "sigma_y": 5e-3, "sigma_z": 1e-3}
    return Beam(macroparticles=particles, **usual | keys)


def box_deck(particles: int, max_index: list[int], length: float = 0.1, **run: Any) -> Deck:
    """A short bunch in the paper's box, with its accelerating mode on and with the paper's coupling."""
    cavity = Cavity(
        shape="box", **SIZE | {"length": length}, max_index=max_index, mode=[Mode(name="TM110", peak_field=5.1e6)]
    )
    return Deck(run=Run(**{"coupling": "longitudinal"} | run), beam=bunch(particles), cavity=[cavity])


def finish(tracker: Tracker) -> None:
    """Step to the end as `run` does, history included."""
    while not tracker.finished:
        tracker.advance(tracker.steps_per_call)
        tracker.take_rows()


def time_pass(deck: Deck, ranks: Ranks | None = None) -> tuple[float, int]:
    """Seconds for all the steps of a run, and their number."""
    tracker = Tracker.start(deck, ranks or Ranks.alone())
    tracker.ranks.sum(0.0)  # so that the ranks start together
    return (seconds if ranks else cpu_seconds)(lambda: finish(tracker)), tracker.steps


def step_time(deck: Deck) -> float:
    elapsed, steps = time_pass(deck)
    return elapsed / steps


def nine_cells(folder: Path) -> Cavity:
    """A 1.3 GHz cavity at a peak field of 40 MV/m, from a table with the harmonics that elliptical cells have."""
    k, z = 2 * np.pi * 1.3e9 / c, np.linspace(-0.673, 0.673, 1347)
    ends = (1 - np.tanh((np.abs(z) - 0.515) / 0.025)) / 2
    field = ends * (np.cos(k * z) - 0.12 * np.cos(3 * k * z) + 0.006 * np.cos(5 * k * z))
    np.savetxt(folder / "nine_cells.dat", np.column_stack([z, field]))
    mode = Mode(name="pi", file=folder / "nine_cells.dat", frequency=1.3e9, r_over_q=1036, peak_field=40e6)
    return Cavity(shape="map", mode=[mode.model_copy(update={"phase_from": "crest"})])


def eleven_modes(bunches: int, copies: int = 1, **run: Any) -> Deck:
    """One-particle bunches, one at a time, in cavities of 0.8 m with a fundamental and ten dipole modes."""
    modes = [Mode(name="fundamental", frequency=1.3e9, r_over_q=800, voltage=6e6)] + [
        Mode(name=str(n), azimuthal=1, frequency=1.6e9 + 1e8 * n, r_over_q=30, q_loaded=1e5, polarization_deg=37 * n)
        for n in range(10)
    ]
    beam = Beam(charge=1e-11, gamma=200, points=[[1e-3, 0, 0]], train=Train(count=bunches, frequency=1e7))
    return Deck(run=Run(**run), beam=beam, cavity=[Cavity(shape="lumped", length=0.8, mode=modes, copies=copies)])


def print_table(rounds: list[dict[str, float]]) -> None:
    """Of rounds of figures, each named "work|target"."""
    print(f"| Work | Target | Median (range) of {len(rounds)} |\n|---|---|---|")
    for row in rounds[0]:
        print(f"| {row.replace('|', ' | ')} | {spread(own[row] for own in rounds)} |")


def in_child(ranks: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """The first rank's result of a benchmark's function, called under mpirun."""
    source = Path(inspect.getfile(function))
    program = (
        f"import json, harness, {source.stem}\n"
        f"result = {source.stem}.{function.__name__}(*{arguments!r})\n"
        "if harness.Ranks.world().rank == 0: print(json.dumps(result))"
    )
    return json.loads(on_ranks(ranks, "-m", "mpi4py", "-c", program, cwd=source.parent))


def options(description: str | None, *, repeats: int = 3, against: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=repeats, help="of each measurement")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"), help="folder for pictures")
    parser.add_argument("--avx2", action="store_true", help="compile for AVX2, on a processor that has more")
    if against:
        parser.add_argument("--against", default=against, help="the commit to compare with")
    return parser.parse_args()


def panels(columns: int, rows: int = 1) -> tuple[Any, Any]:
    """A figure and its axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Any, path: Path, dpi: int = 100) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    print(f"Drew {path}")


def on_ranks(count: int, *arguments: object, **options: Any) -> str:
    """What Python prints when mpirun starts it with these arguments."""
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    command = [mpirun, "-n", str(count), sys.executable, *map(str, arguments)]
    # The environment as it was before MPI started here, which would mislead the launcher.
    options["env"] = {**_ENVIRONMENT, **options.get("env", {})}
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


_ENVIRONMENT = dict(os.environ)
