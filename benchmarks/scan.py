"""An error study on one rank and on two, the memory of a short scan and a long one, and HOM power.

    python benchmarks/scan.py [--seeds 4] [--hom]

The targets are for --seeds 100, which takes some minutes. With fewer, the time for 100 is projected from them.
"""

import argparse
import csv
import io
import resource
import statistics
import tempfile
import time
from pathlib import Path

from harness import in_child, on_ranks, seconds

from sympim_mpi import load_deck, scan

TARGET_SEEDS, TARGET_S, TARGET_RATIO = 100, 120, 1.8
SHORT, LONG = 10, 100
CAVITIES = 200
TARGET_HOM_S = 20


def time_study(ranks: int, seeds: int) -> tuple[float, float]:
    """The whole command's wall time as measured, and as projected for TARGET_SEEDS."""
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "sympim_mpi", "scan", "two_pass_linac", "--study", "threshold", "--seeds", seeds)
        elapsed = seconds(lambda: on_ranks(ranks, *command, "--output", folder))
        with open(Path(folder) / "scan.csv", newline="") as file:
            times = [float(row["wall_time_s"]) for row in csv.DictReader(file)]
    # A rank's first case also loads the kernel.
    return elapsed, elapsed + (TARGET_SEEDS - seeds) * statistics.mean(times[ranks:] or times) / ranks


def peak_megabytes(seeds: int) -> float:
    settings = ["cavity.0.frequency_spread=1 MHz", "run.model=thin", "beam.train.count=2"]
    with tempfile.TemporaryDirectory() as folder:
        scan(load_deck("breakup_above", settings), folder, seeds=seeds)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def hom_histogram_seconds(cavities: int) -> float:
    """Processor time of a whole process, which solves a wall or finds it cached, scatters it and draws the result."""
    changes = {
        "arc": None,
        "cavity.0.max_frequency": "2.7 GHz",
        "cavity.0.max_azimuthal": 0,
        "cavity.0.band": [{"min_frequency": "2 GHz", "q_loaded": 3e4}],
        "cavity.0.frequency_spread": "5 MHz",
        "cavity.0.q_spread": 0.3,
    }
    results = scan(load_deck("elliptical_cavity").replace(changes), study="modes", seeds=cavities)
    results.plot("hom_power_W").savefig(io.BytesIO())
    assert results.tables["scan"]["hom_power_W"].nunique() == cavities
    return time.process_time()


def print_hom_row() -> None:
    taken = in_child(1, hom_histogram_seconds, CAVITIES)
    print(f"| Histogram of the HOM power of {CAVITIES} cavities, one core | {taken:.1f} s | under {TARGET_HOM_S} s |")


def main(seeds: int) -> None:
    peak_megabytes(1)  # so that no timed command compiles the kernel
    (one, one_projected), (two, two_projected) = time_study(1, seeds), time_study(2, seeds)
    short, long = (in_child(1, peak_megabytes, count) for count in (SHORT, LONG))
    how = "measured" if seeds == TARGET_SEEDS else "projected"
    print("| Scan | Result | Target |\n|---|---|---|")
    if seeds != TARGET_SEEDS:
        print(f"| {seeds} seeds of two_pass_linac | {one:.1f} s on one rank, {two:.1f} s on two | |")
    print(f"| {TARGET_SEEDS} seeds on two ranks, {how} | {two_projected:.0f} s | under {TARGET_S} s |")
    print(f"| Two ranks against one, {how} | {one_projected / two_projected:.2f} times as fast | {TARGET_RATIO} |")
    print(f"| Peak memory of {SHORT} and of {LONG} cases | {short:.0f} MB and {long:.0f} MB | no growth |")
    print_hom_row()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--hom", action="store_true", help="only the histogram of HOM power")
    arguments = parser.parse_args()
    if arguments.hom:
        print_hom_row()
    else:
        main(arguments.seeds)
