"""The beam break-up threshold: the lowest mean current at which small deviations grow. All is collective."""

import warnings
from collections import Counter
from functools import partial
from math import isfinite, pi
from pathlib import Path

import numpy as np

from sympim_mpi.base.errors import InputError, ModelWarning, warn
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.base.stopping import StopRequest
from sympim_mpi.builder import build
from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.storage.folder import SUMMARY_VERSION, OutputFolder, Summary
from sympim_mpi.studies.folder import holds_study
from sympim_mpi.studies.journal import JOURNAL, SEARCH, Journal, Progress, Stopped
from sympim_mpi.studies.threshold.crossings import MARGIN, Crossing, find_crossings
from sympim_mpi.studies.threshold.dangerous import likeliest, threshold_alone
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop
from sympim_mpi.studies.threshold.response import measure, moving_modes
from sympim_mpi.studies.threshold.roots import growth_rate, threshold_near
from sympim_mpi.studies.threshold.sample import Sample, sample_bunch
from sympim_mpi.studies.threshold.uncertainty import field_shift, model_errors, shares

LARGE_SHIFT = 0.02  # of a cavity's voltage over the beam's momentum
_LARGE_DOUBT = 0.1
_LEAST_TOLERANCE = 1e-7  # beyond it, round-off hides the sign of a growth rate
_BELOW, _ABOVE = (0.2, 0.4, 0.6, 0.8, 0.9), (1.1, 1.25, 1.5)  # trial currents over the threshold
_CANDIDATES = 6
_DANGEROUS = 10  # a mode is listed if by itself it has a threshold within this many times the machine's
_ERRORS = ("root_finding", "weak_modes", "discretisation", "own_wake", "overlap", "bunch_shape", "pattern")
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
        search = Search(journal.deck, ranks)
        if journal.is_outdated:
            with noting_warnings(search.warnings):
                warn(
                    "This search began with the first release, whose step, RF phases and thin cavities have since "
                    "been corrected. It starts again with the present ones, so its threshold may differ."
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


def find_threshold(deck: Deck, ranks: Ranks) -> Summary:
    """What `run_search` would return, with no folder."""
    search = Search(deck, ranks)
    return {
        "format_version": SUMMARY_VERSION,
        "status": "finished",
        **search.complete(Journal(deck, ranks)),
        **search.about(),
    }


class Search:
    """Building one checks the deck. With `rigid` that is all it is good for, and nothing is tracked."""

    def __init__(self, deck: Deck, ranks: Ranks, *, rigid: bool = False) -> None:
        train = deck.beam.train
        if deck.ring:
            raise InputError(
                "ring: `threshold` is for a beam that leaves again. `run` gives the growth rate of each of a ring's "
                "coupled-bunch modes, and `scan --vary beam.charge=...` the current at which one passes 0."
            )
        if train is None:
            raise InputError(
                "beam.train: missing, and a threshold is a current of bunches at a fixed rate. Give the "
                'beam a charge and a [beam.train] table with a frequency, like "1.3 GHz".'
            )
        self.deck, self.train, self.ranks, self.warnings = deck, train, ranks, list[str]()
        self._build = partial(build, ranks=ranks, for_search=True, rigid=rigid)
        with noting_warnings(self.warnings):
            built = self._build(deck)
            assert built.source
            self.machine, specs = built.machine, built.cavities.specs
            _check_modes(self.machine, {key: len(spec.mode) for key, spec in specs.items()})
            route = self.machine.route
            if deck.route and deck.route.file and len(route.passages) == len(route.stations):
                warn(
                    "route.file: passes no cavity twice, so only regenerative break-up is looked for. For an "
                    "energy-recovery linac, use Bmad's line[multipass], or route.path with route.multipass."
                )
            self.sample = sample_bunch(self.machine, built.source, ranks)
        _check_size(self.machine, self.sample)
        models = [specs[station.key].model or deck.run.model for station in self.machine.route.stations]
        self.is_thick = np.array(models) == "thick"
        self.tolerance = max(deck.threshold.tolerance, _LEAST_TOLERANCE)
        self.accuracy = self.tolerance / 100

    def about(self) -> Summary:
        about = {"study": "threshold", "title": self.deck.title, "model": self.deck.run.model, "ranks": self.ranks.size}
        return about | {"step_s": self.machine.physics.clock.step, "warnings": self.warnings}

    def complete(self, journal: Journal) -> Summary:
        with noting_warnings(self.warnings):
            return self._complete(journal)

    def _complete(self, journal: Journal) -> Summary:
        sample, limit, tolerance = self.sample, self.deck.threshold.max_current, self.tolerance
        modes = self.machine.describe_modes(np.zeros(len(self.machine.is_resonant)))
        figures = [self.machine.of_all_modes(name) for name in ("frequencies", "rates")]
        journal.confirm(
            np.concatenate([*figures, [mode["r_over_q_Ohm"] for mode in modes], sample.points.ravel(), sample.weights])
        )
        loop = BreakupLoop(self.machine, measure(self.machine, sample.points), sample.weights)

        crossings = _distinct(loop, find_crossings(loop, limit, journal))
        lowest = self._lowest(loop, crossings, journal) if crossings else None
        if lowest is None or lowest[0] > limit:
            summary: Summary = {"threshold_A": None, "stable_up_to_A": limit}
            current, factors = limit, [*_BELOW, 1.0]
        else:
            summary = self._describe(loop, lowest)
            current, factors = (
                summary["threshold_A"],
                sorted({*_BELOW, 1 - tolerance, 1 + tolerance, *_ABOVE}),
            )
            crossings.insert(0, Crossing(*lowest[:2]))

        currents = [current * factor for factor in factors]
        rate_at = partial(growth_rate, loop, crossings, self.accuracy)
        rates = np.concatenate(journal.share(lambda trial: np.array(rate_at(trial)), currents)).tolist()
        trials = [(trial, rate) for trial, rate in zip(currents, rates, strict=True) if isfinite(rate)]
        surely_stable = current - summary.get("uncertainty_A", 0.0)
        if summary.get("relative_errors", {}).get("pattern"):
            warn(
                f"beam.train.pattern: {summary['mode']['name']} dies away in the gaps and grows anew in each "
                "fill, so the result is only a guide. With no pattern, the search gives the current within "
                "a fill at which it starts to grow."
            )
        elif summary.get("uncertainty_A", 0.0) > _LARGE_DOUBT * current:
            warn(f"The threshold is uncertain by {summary['uncertainty_A'] / current:.0%}. Check by tracking.")
        if growing := [trial for trial, rate in trials if rate > 0 and trial <= surely_stable]:
            warn(
                f"The search took {growing[0]:.4g} A for stable, but a trial grows there: too many modes act "
                "together for it. Confirm the result by tracking."
            )
        summary["trials"] = [{"current_A": trial, "growth_rate_per_s": rate} for trial, rate in trials]
        summary["dangerous_modes"] = self._dangerous(loop, min(limit, _DANGEROUS * current), journal)
        summary["field_shift"] = self._check_shift(loop, current)
        return summary

    def _lowest(self, loop: BreakupLoop, crossings: list[Crossing], journal: Journal) -> Reals:
        candidates = [each for each in crossings[:_CANDIDATES] if each.current <= MARGIN * crossings[0].current]
        run = self.deck.run.model_copy(update={"step": self.machine.physics.clock.step / 2, "steps_per_period": None})
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # they have been given
            machine = self._build(self.deck.model_copy(update={"run": run})).machine
            finer = BreakupLoop(machine, measure(machine, self.sample.points[:1]), np.ones(1))
        assessed = journal.share(partial(self._assess, loop, finer), candidates)
        return min(assessed, key=lambda values: values[0])

    def _assess(self, loop: BreakupLoop, finer: BreakupLoop, crossing: Crossing) -> Reals:
        """The current and frequency, the resonance at fault and its mode's share, and the errors in _ERRORS."""
        roots = threshold_near(loop, crossing, self.accuracy)
        if not roots:
            # The gain only grazes the real axis, so the search's own figure stands.
            strongest = loop.rank(crossing.frequency, crossing.frequency, 1)[0][0]
            return np.array([*crossing, strongest, 1.0, *((name == "root_finding") * (MARGIN - 1) for name in _ERRORS)])
        root, errors = roots[-1], model_errors(roots[-1], self.sample, finer, self.is_thick)
        everything = len(root.part.resonances) == len(loop.poles) * len(loop.pattern)
        errors["weak_modes"] = 0.0 if everything else abs(roots[-2].current / root.current - 1) if roots[1:] else 1.0
        # If the weak resonances move this crossing by more than the margin, they may have hidden a lower one.
        if (moved := abs(crossing.current / root.current - 1)) > MARGIN - 1:
            errors["weak_modes"] += moved
        cavities, modes = loop.cavity[root.part.resonances], loop.mode[root.part.resonances]
        of_mode = ((cavities[:, None] == cavities) & (modes[:, None] == modes)) @ shares(root)
        fault = root.part.resonances[of_mode.argmax()], of_mode.max()
        return np.array([root.current, root.s.imag, *fault, *(errors[name] for name in _ERRORS)])

    def _describe(self, loop: BreakupLoop, assessed: Reals) -> Summary:
        current, frequency, resonance, share, *errors = assessed.tolist()
        return {
            "threshold_A": current,
            "uncertainty_A": current * sum(errors),
            "relative_errors": dict(zip(_ERRORS, errors, strict=True)),
            "threshold_charge_C": current / (self.train.frequency * float(np.mean(self.train.pattern))),
            "mode": _mode_of(loop, int(resonance)) | {"share": share},
            "beam_frequency_Hz": loop.folded(frequency) / (2 * pi),
        }

    def _dangerous(self, loop: BreakupLoop, highest: float, journal: Journal) -> list[Summary]:
        tried = likeliest(loop, highest)
        alone = journal.share(partial(threshold_alone, loop, highest), tried)
        listed = [
            _mode_of(loop, own) | {"threshold_A": float(found[0])}
            for own, found in zip(tried, alone, strict=True)
            if len(found)
        ]
        return sorted(listed, key=lambda mode: mode["threshold_A"])

    def _check_shift(self, loop: BreakupLoop, current: float) -> float:
        shift, cavity, index = field_shift(loop, current)
        if shift > LARGE_SHIFT:
            station = self.machine.route.stations[cavity]
            warn(
                f"{station.key}: at {current:.3g} A, {station.cavity.modes[index].name} does not keep the "
                f"field that the reference particle meets: the voltage of cavity {cavity} changes by {shift:.2g} "
                "times the beam's momentum. The result is for fields that are held, and tracking will "
                "differ. Match generator_power, detuning and the bunch rate to the beam."
            )
        return shift


def _mode_of(loop: BreakupLoop, resonance: int) -> Summary:
    station, index = loop.machine.route.stations[loop.cavity[resonance]], loop.mode[resonance]
    return {
        "cavity": station.number,
        "cavity_name": station.name or None,
        "name": station.cavity.modes[index].name,
        "frequency_Hz": float(station.frequencies[index]),
        "azimuthal": station.cavity.modes[index].azimuthal,
        "above_cutoff": station.cavity.modes[index].above_cutoff,
        "q_loaded": float(station.q_loaded[index]),
    }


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


def _check_modes(machine: Machine, listed: dict[str, int]) -> None:
    """`listed` says how many [[cavity.mode]] tables each cavity's table has."""
    stations, held = machine.route.stations, []
    for station in {station.key: station for station in stations}.values():
        for index in np.flatnonzero((station.rates == 0) & ~station.held & ~station.regulated):
            mode = station.cavity.modes[index]
            key = f"{station.key}.mode.{index}.q_loaded" if index < listed[station.key] else f"{station.key}.q_loaded"
            if mode.azimuthal or index not in station.excited:
                raise InputError(
                    f"{key}: missing, so {mode.name} is undamped, and the least current could make it grow. "
                    f"Add it; {station.key}.q_loaded serves all modes that have none."
                )
            held.append((key, mode.name))
        for index in np.flatnonzero(station.ringing == 0):
            warn(f"{station.key}: {station.cavity.modes[index].name} has Q ≤ ½, so the search leaves it out.")
    if held:
        others = f", and {len(held) - 1:,} more such modes likewise" * (len(held) > 1)
        warn(
            f"{held[0][0]}: missing, so the search holds {held[0][1]} at the field that the deck sets{others}. "
            "Say so with held = true."
        )
    _check_ports(machine)
    if not any(len(moving_modes(station)) for station in stations):
        raise InputError("cavity: no mode has a q_loaded, so none can break the beam up. Add a damped mode.")


def _check_ports(machine: Machine) -> None:
    """The search knows each mode only as a free resonator. It says so once for each kind of port."""
    said: dict[str, str] = {}
    for _, port in machine.ports:
        if port.is_chain or port.feedback:
            what = "the travelling wave" if port.is_chain else f"{port.name}, which has feedback,"
            said.setdefault(f"holds {what} at its design field. Track a train to see its own motion.", port.key)
        elif len(port.modes) > 1 or port.pulse or port.microphonics:
            said.setdefault("takes each mode alone, and without any pulse or microphonics.", port.key)
    for words, key in said.items():
        warn(f"{key}: the search {words}")


def _check_size(machine: Machine, sample: Sample) -> None:
    passes = Counter(visit.item for visit in machine.route.passages)
    # Two resonances for each mode, each with a row and a column of six complex numbers, which are held twice.
    needed = 768 * len(machine.is_resonant) * max(passes.values()) * (1 + len(sample.points))
    if needed > _MOST_BYTES:
        raise InputError(
            f"cavity: the responses of so many modes need {needed / 1e9:.3g} GB on each rank, and the limit is "
            f"{_MOST_BYTES / 1e9:g} GB. Keep fewer modes, or use a beam of one point."
        )
