"""The threshold by bisection between runs, each from the equilibrium of its current. All is collective."""

import warnings
from collections.abc import Callable
from math import ceil, inf, nan, pi, sqrt
from typing import NamedTuple

import numpy as np

from sympim_mpi.base.errors import ModelWarning
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.closed_route import PLANES
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.ring.verdict import DAMPING_TIMES
from sympim_mpi.run import Tracker
from sympim_mpi.run.summary import summarise
from sympim_mpi.studies.journal import Journal

MOTIONS = (*PLANES, "length")
_FIRST_STEP = 1.15  # factor from the first current to the second; it is squared for each further one
_LEAST_CURRENT = 1e-3  # of the first, below which the search gives up
_TIME_JITTER, _OFFSET_JITTER = 2e-3, 1e-5  # rad of the RF, and m, where the deck has none
_JITTER_OF_A_LENGTH = 0.2  # the least for bunches that have one, so that it stands out of their noise
_STEPS_AT_FIRST = 1000


class TrackedTrial(NamedTuple):
    current: float  # A
    grows: bool
    is_decided: bool
    rate: float = nan  # 1/s, if one was measured
    motion: int = -1  # among MOTIONS
    mode: int = -1  # the coupled-bunch mode


class Found(NamedTuple):
    current: float  # A
    uncertainty: float
    unstable: TrackedTrial  # that with the lowest current


class TrackedSearch:
    def __init__(self, deck: Deck, machine: Machine, journal: Journal, tolerance: float) -> None:
        ring = machine.ring
        assert ring
        self.journal, self.tolerance = journal, tolerance
        self.charge_per_current = abs(machine.slots.charge) / ring.fill.current
        self.driven = [name for name, poles in zip(PLANES, ring.wakes, strict=True) if len(poles.modes)]
        decrements = (ring.decrements + ring.feedback_decrements)[[PLANES.index(name) for name in self.driven]]
        self.turns = max([ring.turns, *(ceil((1 + DAMPING_TIMES) / each) for each in decrements.tolist() if each)])
        self.damping = float(decrements[decrements > 0].min(initial=1.0)) / ring.fill.period  # 1/s
        self.hidden_rate = 0.5 / (self.turns * ring.fill.period)  # within the noise, growth this slow looks like none
        length = float(ring.equilibrium.profiles.lengths.mean()) if ring.equilibrium else 0.0
        time_jitter = max(_TIME_JITTER / (2 * pi * ring.rf_frequency), _JITTER_OF_A_LENGTH * length)
        train = deck.beam.train
        changes = {"ring.turns": self.turns, "ring.start": "settled", "ring.record_every": None}
        changes |= {"run.duration": None, "run.max_steps": None}
        changes |= {
            "beam.train.frequency": train.frequency if train else 1 / ring.fill.period,
            "beam.train.time_jitter": (train and train.time_jitter) or time_jitter,
            "beam.train.offset_jitter": (train and train.offset_jitter) or _OFFSET_JITTER * (self.driven != ["z"]),
        }
        self.deck = deck.replace(changes)
        self.runs: list[TrackedTrial] = []

    def run(self, current: float) -> TrackedTrial:
        _, grows, is_decided, rate, motion, mode = self.journal.together(lambda: self._track(current)).tolist()
        self.runs.append(TrackedTrial(current, bool(grows), bool(is_decided), rate, int(motion), int(mode)))
        return self.runs[-1]

    def _track(self, current: float) -> Reals:
        deck = self.deck.replace({"beam.charge": current * self.charge_per_current})
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the deck's own have been given
            tracker, steps = Tracker.start(deck, self.journal.ranks), _STEPS_AT_FIRST
            while not tracker.finished:
                tracker.advance(min(steps, tracker.steps_per_call))
                tracker.take_rows()
                self.journal.pause()
                steps = max(steps, tracker.expected_steps // 100)
            ring = summarise(tracker)["ring"]
        verdict = fastest = ring["verdict"]
        grows = verdict["state"] == "unstable" or verdict["shows_growth"]
        if not grows:
            measured = [ring["fastest"][name] | {"plane": name} for name in self.driven]
            measured = [found for found in measured if found["growth_rate_per_s"] is not None]
            fastest = max(measured, key=lambda found: found["growth_rate_per_s"], default=verdict)
        rate, plane, mode = (fastest[name] for name in ("growth_rate_per_s", "plane", "mode"))
        found = nan if rate is None else rate, MOTIONS.index(plane) if plane else -1, -1 if mode is None else mode
        return np.array(TrackedTrial(current, grows, verdict["state"] != "undecided", *found))

    def lowest(self, current: float, highest: Callable[[float], float]) -> Found | None:
        """From a first current. `highest` lowers a current to the highest that can be tried."""
        stable, unstable, step, least = 0.0, inf, _FIRST_STEP, _LEAST_CURRENT * current
        while unstable > stable * (1 + 2 * self.tolerance) and current > least:
            current = highest(current)
            if current <= stable:
                return None
            stable, unstable = (stable, current) if self.run(current).grows else (current, unstable)
            current = stable * step if unstable == inf else sqrt(stable * unstable) if stable else unstable / step
            step = min(step**2, 4.0)
        return self._between(stable, unstable)

    def _between(self, stable: float, unstable: float) -> Found:
        """A run cannot see the slowest growth, so the rates of the mode at fault are followed down to 0."""
        first = next(run for run in self.runs if run.current == unstable)
        measured = [run for run in self.runs if np.isfinite(run.rate) and (run.motion == first.motion)]
        measured = [run for run in measured if run.grows or run.mode == first.mode]
        nearest = sorted(measured, key=lambda run: abs(run.current - unstable))[:3]
        if len(nearest) > 1:
            slope, offset = np.polyfit([run.current for run in nearest], [run.rate for run in nearest], 1)
            if slope > 0 and 0.8 * stable < (current := float(-offset / slope)) < unstable:
                return Found(current, max(unstable - current, current - stable), first)
        # The rate rises at least in proportion to the current, and as steeply as any run has shown.
        slopes = [(run.rate - self.hidden_rate) / (run.current - stable) for run in measured if run.current > stable]
        slope = max([self.damping / unstable, *slopes])
        return Found((stable + unstable) / 2, (unstable - stable) / 2 + self.hidden_rate / slope, first)
