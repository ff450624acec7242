"""The beam break-up threshold: the lowest mean current at which small deviations grow. All is collective."""

import warnings
from collections import Counter
from functools import partial
from math import isfinite
from pathlib import Path

import numpy as np

from sympim_mpi.base.errors import InputError, ModelWarning, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.builder.linear_studies import build_for_search, with_half_step
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.storage.folder import SUMMARY_VERSION, OutputFolder, Summary, finite_only
from sympim_mpi.studies.folder import holds_study
from sympim_mpi.studies.journal import JOURNAL, SEARCH, Journal, Progress, Stopped
from sympim_mpi.studies.ring_threshold import RingSearch
from sympim_mpi.studies.threshold.assessment import Assessment, assess, describe_mode
from sympim_mpi.studies.threshold.crossings import MARGIN, Crossing, find_crossings
from sympim_mpi.studies.threshold.dangerous import likeliest, threshold_alone
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop
from sympim_mpi.studies.threshold.roots import growth_rate
from sympim_mpi.studies.threshold.sample import FEW, Sample, sample_bunch
from sympim_mpi.studies.threshold.uncertainty import Checks, field_shift

LARGE_SHIFT = 0.02  # of a cavity's voltage over the beam's momentum
_LARGE_DOUBT = 0.1  # relative
_LEAST_TOLERANCE = 1e-7  # beyond it, round-off hides the sign of a growth rate
_BELOW = (0.2, 0.4, 0.6, 0.8, 0.9)  # trial currents over the threshold
_ABOVE = (1.1, 1.25, 1.5)
_CANDIDATES = 6  # of the lowest crossings, which are made exact
_DANGEROUS = 10  # a mode is listed if by itself it has a threshold within this many times the machine's
_MOST_BYTES = 4e9  # of responses, on each rank


def run_search(
    deck: Deck,
    folder: Path,
    ranks: Ranks,
    *,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Progress | None = None,
) -> Summary:
    """Search in a folder, and return what summary.json holds, whose "status" is "finished" or "stopped"."""
    with StopRequest(walltime) as stop, OutputFolder(folder, ranks) as output:
        journal = Journal(deck, ranks, output.path / JOURNAL, stop, progress)
        is_begun = partial(holds_study, output, "threshold", [JOURNAL])
        if resuming := SEARCH.continues_in(output, is_begun, resume=resume, overwrite=overwrite):
            journal.load()
            if journal.is_outdated and (stored := output.read_summary()).get("status") == "finished":
                return stored
        search = search_for(journal.deck, ranks)
        if journal.is_outdated:
            with noting_warnings(search.warnings):
                warn(
                    "This search began with an earlier release, whose physics has since been corrected. It starts "
                    "again with the present one, so its threshold may differ."
                )
        if resuming:
            output.create()
        else:
            output.begin(overwrite=overwrite)
            journal.save()
        try:
            outcome = {"status": "finished", **search.complete(journal)}
        except Stopped:
            outcome = {"status": "stopped", "threshold_A": None, "trials": []}
        journal.save()
        return output.write_summary(outcome | search.about())


def find_threshold(deck: Deck, ranks: Ranks, progress: Progress | None = None) -> Summary:
    """What `run_search` would return, with no folder."""
    search = search_for(deck, ranks)
    outcome = search.complete(Journal(deck, ranks, progress=progress))
    return finite_only({"format_version": SUMMARY_VERSION, "status": "finished", **outcome, **search.about()})


def search_for(deck: Deck, ranks: Ranks, *, untracked: bool = False) -> "Search | RingSearch":
    """That which suits the deck. A ring's tracks nothing until it is completed."""
    return RingSearch(deck, ranks) if deck.ring else Search(deck, ranks, untracked=untracked)


class Search:
    """Making one checks the deck. With `untracked` that is all it is good for, and nothing is tracked."""

    def __init__(self, deck: Deck, ranks: Ranks, *, untracked: bool = False) -> None:
        self.ranks = ranks
        self.warnings: list[str] = []
        with noting_warnings(self.warnings):
            self.built = build_for_search(deck, ranks, untracked=untracked)
        self.machine = self.built.machine
        _check_size(self.machine, min(self.built.source.total, FEW))
        self._with_half_step = partial(with_half_step, deck, self.machine, ranks)
        self.max_current = deck.threshold.max_current
        self.tolerance = max(deck.threshold.tolerance, _LEAST_TOLERANCE)
        self.accuracy = self.tolerance / 100  # of Newton's method

    def about(self) -> Summary:
        return {
            "study": "threshold",
            "title": self.machine.title,
            "model": self.built.model,
            "ranks": self.ranks.size,
            "step_s": self.machine.physics.clock.step,
            "warnings": self.warnings,
        }

    def complete(self, journal: Journal) -> Summary:
        with noting_warnings(self.warnings):
            sample = self._sample(journal)
            loop = BreakupLoop(self.machine, sample)
            crossings = _distinct(loop, find_crossings(loop, self.max_current, journal))
            lowest = self._lowest(loop, sample, crossings, journal)
            if lowest is None:
                current = self.max_current
                summary: Summary = {"threshold_A": None, "stable_up_to_A": current}
                factors = [*_BELOW, 1.0]
            else:
                current = lowest.crossing.current
                summary = lowest.describe(loop)
                summary["mode"]["threshold_alone_A"] = self._alone(loop, lowest.fault, journal)
                factors = sorted({*_BELOW, 1 - self.tolerance, 1 + self.tolerance, *_ABOVE})
                crossings.insert(0, lowest.crossing)
            summary["trials"] = self._trials(loop, crossings, [current * factor for factor in factors], journal)
            _warn_of_doubts(summary, current, sample)
            summary["dangerous_modes"] = _dangerous(loop, min(self.max_current, _DANGEROUS * current), journal)
            summary["field_shift"] = _check_shift(loop, current)
        return summary

    def _sample(self, journal: Journal) -> Sample:
        """The journal also checks that modes and bunch are those with which the search began."""
        machine = self.machine
        sample = sample_bunch(machine, self.built.source, self.ranks)
        _check_size(machine, len(sample.weights) + (len(sample.next_order.weights) if sample.next_order else 0))
        r_over_q = [mode["r_over_q_Ohm"] for mode in machine.describe_modes(np.zeros(len(machine.is_resonant)))]
        of_modes = [machine.of_all_modes("frequencies"), machine.of_all_modes("rates"), r_over_q]
        journal.confirm(np.concatenate([*of_modes, sample.points.ravel(), sample.weights]))
        return sample

    def _lowest(
        self, loop: BreakupLoop, sample: Sample, crossings: list[Crossing], journal: Journal
    ) -> Assessment | None:
        """The threshold, if there is one up to the limit."""
        if not crossings:
            return None
        candidates = [each for each in crossings[:_CANDIDATES] if each.current <= MARGIN * crossings[0].current]
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # they have been given
            next_order = BreakupLoop(self.machine, sample.next_order) if sample.next_order else None
            half_step = BreakupLoop(self._with_half_step(), Sample(sample.centre, []))
        checks = Checks(sample, next_order, half_step, self.built.is_thick)
        assessed = journal.share(lambda crossing: assess(loop, checks, self.accuracy, crossing).figures(), candidates)
        lowest = min(map(Assessment.from_figures, assessed), key=lambda assessment: assessment.crossing.current)
        return lowest if lowest.crossing.current <= self.max_current else None

    def _alone(self, loop: BreakupLoop, resonance: int, journal: Journal) -> float | None:
        (found,) = journal.share(partial(threshold_alone, loop, self.max_current), [resonance])
        return float(found[0]) if len(found) else None

    def _trials(
        self, loop: BreakupLoop, crossings: list[Crossing], currents: list[float], journal: Journal
    ) -> list[Summary]:
        rates = journal.share(lambda current: np.array(growth_rate(loop, crossings, self.accuracy, current)), currents)
        return [
            {"current_A": current, "growth_rate_per_s": rate}
            for current, rate in zip(currents, np.concatenate(rates).tolist(), strict=True)
            if isfinite(rate)
        ]


def _warn_of_doubts(summary: Summary, current: float, sample: Sample) -> None:
    """For a search that has found that threshold, or none up to that current."""
    uncertainty = summary.get("uncertainty_A", 0.0)
    if summary.get("relative_errors", {}).get("pattern"):
        warn(
            f"beam.train.pattern: {summary['mode']['name']} dies away in the gaps and grows anew in each "
            "fill, so the result is only a guide. With no pattern, the search gives the current within "
            "a fill at which it starts to grow."
        )
    elif uncertainty > _LARGE_DOUBT * current:
        warn(f"The threshold is uncertain by {uncertainty / current:.0%}. Check by tracking.")
    elif not sample.is_resolved and summary["threshold_A"] is None:
        warn(
            "beam: its particles return too differently to be averaged, so the result is uncertain. Check by tracking."
        )
    growing = [trial["current_A"] for trial in summary["trials"] if trial["growth_rate_per_s"] > 0]
    if growing and growing[0] <= current - uncertainty:
        warn(
            f"The search took {growing[0]:.4g} A for stable, but a trial grows there: too many modes act "
            "together for it. Confirm the result by tracking."
        )


def _dangerous(loop: BreakupLoop, highest: float, journal: Journal) -> list[Summary]:
    """The modes that by themselves have a threshold below that current, lowest first."""
    tried = likeliest(loop, highest)
    alone = journal.share(partial(threshold_alone, loop, highest), tried)
    listed = [
        describe_mode(loop, resonance) | {"threshold_A": float(found[0])}
        for resonance, found in zip(tried, alone, strict=True)
        if len(found)
    ]
    return sorted(listed, key=lambda mode: mode["threshold_A"])


def _check_shift(loop: BreakupLoop, current: float) -> float:
    shift, cavity, index = field_shift(loop, current)
    if shift > LARGE_SHIFT:
        station = loop.machine.route.stations[cavity]
        warn(
            f"{station.key}: at {current:.3g} A, {station.cavity.modes[index].name} does not keep the "
            f"field that the reference particle meets: the voltage of cavity {cavity} changes by {shift:.2g} "
            "times the beam's momentum. The result is for fields that are held, and tracking will "
            "differ. Match generator_power, detuning and the bunch rate to the beam."
        )
    return shift


def _distinct(loop: BreakupLoop, crossings: list[Crossing]) -> list[Crossing]:
    """Without those that overlapping bands, or a mirror, or two equal polarisations have given twice."""
    kept: list[Crossing] = []
    for current, frequency in crossings:
        width = 0.02 / (loop.flight + 1 / loop.nearest_pole(frequency, frequency))
        if not any(
            current < 1.001 * other.current and abs(loop.folded(frequency) - loop.folded(other.frequency)) < width
            for other in kept[-4 * _CANDIDATES :]
        ):
            kept.append(Crossing(current, frequency))
    return kept


def _check_size(machine: Machine, particles: int) -> None:
    passes = Counter(visit.item for visit in machine.route.cavity_visits)
    # Two resonances for each mode, each with a row and a column of six complex numbers, which are held twice.
    needed = 768 * len(machine.is_resonant) * max(passes.values()) * (1 + particles)
    if needed > _MOST_BYTES:
        raise InputError(
            f"cavity: the responses of so many modes need {needed / 1e9:.3g} GB on each rank, and the limit is "
            f"{_MOST_BYTES / 1e9:g} GB. Keep fewer modes, or use a beam of one point."
        )
