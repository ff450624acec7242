"""The beam break-up threshold: the lowest mean current at which small deviations grow. All is collective."""

import warnings
from functools import partial
from math import isfinite, pi
from pathlib import Path

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.deck import Deck
from sympim_mpi.errors import InputError, ModelWarning
from sympim_mpi.linac.excitation import is_excited
from sympim_mpi.linac.reference import Orbit
from sympim_mpi.linac.setup import set_up
from sympim_mpi.parallel import Ranks
from sympim_mpi.stopping import StopRequest
from sympim_mpi.storage.folder import OutputFolder, Summary
from sympim_mpi.studies.crossings import MARGIN, Crossing, find_crossings
from sympim_mpi.studies.doubts import field_shift, model_errors, shares, with_half_the_step
from sympim_mpi.studies.feedback import Feedback
from sympim_mpi.studies.folder import claim
from sympim_mpi.studies.journal import JOURNAL, Journal, Progress, Stopped
from sympim_mpi.studies.response import NUDGE, measure, moving_modes
from sympim_mpi.studies.roots import growth_rate, threshold_near
from sympim_mpi.studies.sample import Sample, sample_bunch

LARGE_SHIFT = 0.02  # of a cavity's voltage over the beam's momentum
_LARGE_DOUBT = 0.1
_LEAST_TOLERANCE = 1e-7  # beyond it, round-off hides the sign of a growth rate
_BELOW, _ABOVE = (0.2, 0.4, 0.6, 0.8, 0.9), (1.1, 1.25, 1.5)  # trial currents over the threshold
_CANDIDATES = 6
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
        if resuming := claim(output, "threshold", [JOURNAL], resume=resume, overwrite=overwrite):
            journal.load()
        search = Search(journal.deck, ranks)
        output.create(clear=not resuming)
        if overwrite:
            output.remove_drawings()
        if not resuming:
            journal.save()
        try:
            outcome = {"status": "finished", **search.complete(journal)}
        except Stopped:
            outcome = {"status": "stopped", "threshold_A": None, "trials": []}
        journal.save()
        about = {"study": "threshold", "title": deck.title, "model": deck.run.model, "ranks": ranks.size}
        return output.write_summary(outcome | about | {"step_s": search.orbit.line.clock.step})


def find_threshold(deck: Deck, ranks: Ranks) -> Summary:
    """The summary's physical fields, with no folder."""
    return Search(deck, ranks).complete(Journal(deck, ranks))


class Search:
    """Building one checks the deck."""

    def __init__(self, deck: Deck, ranks: Ranks) -> None:
        train = deck.beam.train
        if train is None:
            raise InputError(
                "beam.train: missing, and a threshold is a current of bunches at a fixed rate. Give the "
                'beam a charge and a [beam.train] table with a frequency, like "1.3 GHz".'
            )
        # One bunch is tracked at a time, so the train needs no memory.
        beam = deck.beam.model_copy(update={"train": train.model_copy(update={"count": 1})})
        setup = set_up(deck.model_copy(update={"beam": beam}), ranks, endless=True)
        self.deck, self.train, self.orbit = deck, train, setup.orbit
        _check_modes(self.orbit)
        self.sample = sample_bunch(self.orbit.line, setup.source, ranks)
        _check_size(self.orbit, self.sample)
        self.tolerance = max(deck.threshold.tolerance, _LEAST_TOLERANCE)
        self.accuracy = self.tolerance / 100

    def complete(self, journal: Journal) -> Summary:
        sample, limit, tolerance = self.sample, self.deck.threshold.max_current, self.tolerance
        stations = [element.station for element in self.orbit.line.elements]
        figures = [each for own in stations for each in (own.frequencies, own.rates, own.cavity.r_over_q())]
        journal.confirm(np.concatenate([*figures, sample.points.ravel(), sample.weights]))
        feedback = Feedback(self.orbit, measure(self.orbit, sample.points, journal), sample.weights)

        crossings = _distinct(feedback, find_crossings(feedback, limit, journal))
        lowest = self._lowest(feedback, crossings, journal) if crossings else None
        if lowest is None or lowest[0] > limit:
            summary: Summary = {"threshold_A": None, "stable_up_to_A": limit}
            current, factors = limit, [*_BELOW, 1.0]
        else:
            summary = self._describe(feedback, lowest)
            current, factors = (
                summary["threshold_A"],
                sorted({*_BELOW, 1 - tolerance, 1 + tolerance, *_ABOVE}),
            )
            crossings.insert(0, Crossing(*lowest[:2]))

        currents = [current * factor for factor in factors]
        rate_at = partial(growth_rate, feedback, crossings, self.accuracy)
        rates = np.concatenate(journal.share(lambda trial: np.array(rate_at(trial)), currents)).tolist()
        trials = [(trial, rate) for trial, rate in zip(currents, rates, strict=True) if isfinite(rate)]
        surely_stable = current - summary.get("uncertainty_A", 0.0)
        if summary.get("relative_errors", {}).get("pattern"):
            _warn(
                f"beam.train.pattern: {summary['mode']['name']} dies away in the gaps and grows anew in each "
                "fill, so the result is only a guide. With no pattern, the search gives the current within "
                "a fill at which it starts to grow."
            )
        elif summary.get("uncertainty_A", 0.0) > _LARGE_DOUBT * current:
            _warn(f"The threshold is uncertain by {summary['uncertainty_A'] / current:.0%}. Check by tracking.")
        if growing := [trial for trial, rate in trials if rate > 0 and trial <= surely_stable]:
            _warn(
                f"The search took {growing[0]:.4g} A for stable, but a trial grows there: too many modes act "
                "together for it. Confirm the result by tracking."
            )
        summary["trials"] = [{"current_A": trial, "growth_rate_per_s": rate} for trial, rate in trials]
        summary["field_shift"] = self._check_shift(feedback, current)
        return summary

    def _lowest(self, feedback: Feedback, crossings: list[Crossing], journal: Journal) -> Reals:
        least, centre = crossings[0].current, self.sample.points[:1]
        charge = least * feedback.charge * np.mean(feedback.pattern**2)  # the mean over the beam's charge
        # The finer system has other nudges too, so that it shows the error of the differences as well.
        finer, charged = (
            Feedback(self.orbit, responses, np.ones(1))
            for responses in (
                measure(with_half_the_step(self.orbit), centre, journal, nudge=NUDGE / 2),
                measure(self.orbit, centre, journal, charge=charge),
            )
        )
        candidates = [each for each in crossings[:_CANDIDATES] if each.current <= MARGIN * least]
        assessed = journal.share(partial(self._assess, feedback, finer, charged), candidates)
        return min(assessed, key=lambda values: values[0])

    def _assess(self, feedback: Feedback, finer: Feedback, charged: Feedback, crossing: Crossing) -> Reals:
        """The current and frequency, the line at fault and its mode's share, and the errors in _ERRORS."""
        roots = threshold_near(feedback, crossing, self.accuracy)
        if not roots:
            # The gain only grazes the real axis, so the search's own figure stands.
            line = feedback.rank(crossing.frequency, crossing.frequency, 1)[0][0]
            return np.array([*crossing, line, 1.0, *((name == "root_finding") * (MARGIN - 1) for name in _ERRORS)])
        root, errors = roots[-1], model_errors(roots[-1], self.sample, finer, charged)
        everything = len(root.part.lines) == len(feedback.poles) * len(feedback.pattern)
        errors["weak_modes"] = 0.0 if everything else abs(roots[-2].current / root.current - 1) if roots[1:] else 1.0
        # If the weak lines move this crossing by more than the margin, they may have hidden a lower one.
        if (moved := abs(crossing.current / root.current - 1)) > MARGIN - 1:
            errors["weak_modes"] += moved
        cavities, modes = feedback.cavity[root.part.lines], feedback.mode[root.part.lines]
        of_mode = ((cavities[:, None] == cavities) & (modes[:, None] == modes)) @ shares(root)
        fault = root.part.lines[of_mode.argmax()], of_mode.max()
        return np.array([root.current, root.s.imag, *fault, *(errors[name] for name in _ERRORS)])

    def _describe(self, feedback: Feedback, assessed: Reals) -> Summary:
        current, frequency, line, share, *errors = assessed.tolist()
        cavity, index = int(feedback.cavity[int(line)]), feedback.mode[int(line)]
        station = self.orbit.line.elements[cavity].station
        return {
            "threshold_A": current,
            "uncertainty_A": current * sum(errors),
            "relative_errors": dict(zip(_ERRORS, errors, strict=True)),
            "threshold_charge_C": current / (self.train.frequency * float(np.mean(self.train.pattern))),
            "mode": {
                "cavity": cavity,
                "name": station.cavity.modes[index].name,
                "frequency_Hz": float(station.frequencies[index]),
                "azimuthal": station.cavity.modes[index].azimuthal,
                "q_loaded": float(station.q_loaded[index]),
                "share": share,
            },
            "beam_frequency_Hz": _folded(feedback, frequency) / (2 * pi),
        }

    def _check_shift(self, feedback: Feedback, current: float) -> float:
        shift, cavity, index = field_shift(feedback, current)
        if shift > LARGE_SHIFT:
            station = self.orbit.line.elements[cavity].station
            _warn(
                f"{station.key}: at {current:.3g} A, {station.cavity.modes[index].name} does not keep the "
                f"field that the first bunch meets: the voltage of cavity {cavity} changes by {shift:.2g} "
                "times the beam's momentum. The result is for fields that are held, and tracking will "
                "differ. Match generator_power, detuning and the bunch rate to the beam."
            )
        return shift


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=3)


def _folded(feedback: Feedback, frequency: float) -> float:
    return abs((frequency + feedback.alias / 2) % feedback.alias - feedback.alias / 2)


def _distinct(feedback: Feedback, crossings: list[Crossing]) -> list[Crossing]:
    """Without those that overlapping bands, or a mirror, or two equal polarisations have given twice."""
    kept: list[Crossing] = []
    for current, frequency in crossings:
        width = 0.02 / (feedback.flight + 1 / feedback.nearest_pole(frequency, frequency))
        if not any(
            current < 1.001 * other.current
            and abs(_folded(feedback, frequency) - _folded(feedback, other.frequency)) < width
            for other in kept[-4 * _CANDIDATES :]
        ):
            kept.append(Crossing(current, frequency))
    return kept


def _check_modes(orbit: Orbit) -> None:
    stations = [element.station for element in orbit.line.elements]
    for station in {station.key: station for station in stations}.values():
        for index in np.flatnonzero((station.rates == 0) & (station.frequencies > 0)):
            mode, listed = station.cavity.modes[index], index < len(station.spec.mode)
            key = f"{station.key}.mode.{index}.q_loaded" if listed else f"{station.key}.q_loaded"
            if mode.azimuthal or not (listed and is_excited(station.spec.mode[index])):
                raise InputError(
                    f"{key}: missing, so {mode.name} is undamped, and the least current could make it grow. "
                    f"Add it; {station.key}.q_loaded serves all modes that have none."
                )
            _warn(f"{key}: missing, so the search holds {mode.name} at the field that the deck sets.")
        if station.spec.space_charge:
            _warn(f"{station.key}.space_charge: the search leaves it out.")
    if not any(station.rates.any() for station in stations):
        raise InputError("cavity: no mode has a q_loaded, so none can break the beam up. Add a damped mode.")


def _check_size(orbit: Orbit, sample: Sample) -> None:
    stations = [element.station for element in orbit.line.elements]
    sizes = [(7 + 2 * len(moving_modes(station))) ** 2 for station in stations]
    # As tracked, and again as complex numbers.
    needed = 32 * sum(sizes) * len(orbit.entries) * (2 + len(sample.points))
    if needed > _MOST_BYTES:
        raise InputError(
            f"{stations[np.argmax(sizes)].key}: the responses of so many modes need {needed / 1e9:.3g} GB "
            f"on each rank, and the limit is {_MOST_BYTES / 1e9:g} GB. Keep fewer modes, or use one point."
        )
