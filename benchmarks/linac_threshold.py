"""The break-up threshold of the embedded two-pass linac, and plain tracking 10 % below and above it.

    python benchmarks/linac_threshold.py [--bunches 4000]

The search may be started with mpirun; the tracking is then done by the first rank alone.
Times are the first rank's: wall time, and in brackets its processor time.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import harness

import numpy as np

from sympim_mpi import examples
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.deck import Deck, parse_deck
from sympim_mpi.run import Tracker
from sympim_mpi.studies.threshold import find_threshold

NAME = "two_pass_linac"


def linac(*settings: str) -> Deck:
    return parse_deck(examples.read(NAME), NAME, Path(), settings)


def timed(work: Callable[[], Any]) -> tuple[Any, str]:
    wall, processor = time.perf_counter(), time.process_time()
    result = work()
    return result, f"{time.perf_counter() - wall:.0f} s ({time.process_time() - processor:.0f} s)"


def tracked_growth(charge: float, bunches: int) -> float:
    """The growth rate in 1/s of the bunch-to-bunch change of position, over the second half."""
    deck = linac(f"beam.charge={charge}", f"beam.train.count={bunches + 20}")
    tracker, tables = Tracker.start(deck, Ranks.alone()), []
    while not tracker.finished:
        tracker.advance(tracker.steps_per_call)
        rows = tracker.take_rows()
        tables.append((rows["bunches/x_m"] + 1j * rows["bunches/y_m"])[rows["bunches/pass"] == 1])
    # The last few bunches have no first pass beside them.
    squares = np.abs(np.diff(np.concatenate(tables)[: bunches + 1])) ** 2
    quarter = bunches // 4
    early, late = squares[-2 * quarter :].reshape(2, -1) @ np.hanning(quarter)
    return float(np.log(late / early) / 2 * deck.beam.train.frequency / quarter)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--bunches", type=int, default=4000, help="to track at each current")
    bunches, ranks = parser.parse_args().bunches, Ranks.world()
    harness.time_pass(linac("beam.train.count=1"), ranks)  # so that no compilation is timed
    found, took = timed(partial(find_threshold, linac(), ranks))
    if ranks.rank:
        return
    current, mode = found["threshold_A"], found["mode"]
    print(f"Threshold {current:.5g} ± {found['uncertainty_A']:.2g} A, from {mode['name']} of cavity {mode['cavity']}")
    print(f"Found in {took} on {ranks.size} rank(s)", flush=True)
    rates = []
    for factor in (0.9, 1.1):
        trial = min(found["trials"], key=lambda trial: abs(trial["current_A"] - factor * current))
        rate, took = timed(partial(tracked_growth, factor * found["threshold_charge_C"], bunches))
        print(
            f"At {factor} of it: tracked {rate:+.4g} /s in {took}; the search gave {trial['growth_rate_per_s']:+.4g} /s"
        )
        rates.append(rate)
    if not rates[0] < 0 < rates[1]:
        raise SystemExit("Tracking does not confirm the threshold.")
    print(f"The tracked rates cross zero at {0.9 + 0.2 * rates[0] / (rates[0] - rates[1]):.4f} of it")


if __name__ == "__main__":
    main()
