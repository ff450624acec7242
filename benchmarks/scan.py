"""An error study on one rank and on two, and the memory of a short scan and a long one.

    python benchmarks/scan.py [--seeds 4]

The targets are for --seeds 100, which takes some minutes. With fewer, the time for 100 is projected from them.
"""

import argparse
import csv
import resource
import statistics
import tempfile
from pathlib import Path

from harness import in_child, on_ranks, seconds

from sympim_mpi import examples, scan
from sympim_mpi.deck import parse_deck

TARGET_SEEDS, TARGET_S, TARGET_RATIO = 100, 120, 1.8
SHORT, LONG = 10, 100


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
        scan(parse_deck(examples.read("breakup_above"), "breakup_above", Path(), settings), folder, seeds=seeds)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=4)
    main(parser.parse_args().seeds)
