"""Chooses the way to a ring's threshold, and describes what it finds. All is collective."""

from math import pi

import numpy as np

from sympim_mpi.base.errors import InputError, warn
from sympim_mpi.base.messages import with_unit
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.builder import build
from sympim_mpi.builder.wakes import tell_of_wakes_left_out
from sympim_mpi.deck import Deck
from sympim_mpi.lattice.closed_route import PLANES
from sympim_mpi.lattice.model_range import noting_warnings
from sympim_mpi.ring.coupled_bunch import reaches_a_bunch
from sympim_mpi.storage.folder import Summary
from sympim_mpi.studies.journal import Journal
from sympim_mpi.studies.ring_threshold.linear import MOST_BUNCHES, LinearSearch, Trial
from sympim_mpi.studies.ring_threshold.tracked import MOTIONS, TrackedSearch

_LEAST_TOLERANCE, _LEAST_TRACKED_TOLERANCE = 1e-7, 0.01
_LARGE_DOUBT = 0.1  # relative
# Limits of the linear system, for bunches of many particles.
_FLAT = 0.05  # the spread of the synchrotron tune, over that tune
_LOWERED = 0.7  # that tune, over the one without beam
_LANDAU = 0.15  # that spread as a rate, over the damping; it moves the threshold by about twice its square
_MODE_COUPLING = 0.3  # a bunch's shift of its own betatron tune, over the synchrotron tune
_LONG_BUNCH = 1.2  # rad of a narrow mode in a bunch's rms length
_Z = PLANES.index("z")


class RingSearch:
    """Building one checks the deck, and tracks nothing."""

    def __init__(self, deck: Deck, ranks: Ranks) -> None:
        self.deck, self.ranks = deck, ranks
        self.warnings: list[str] = []
        with noting_warnings(self.warnings):
            self.machine = build(deck, ranks, untracked=True).machine
            tell_of_wakes_left_out(self.machine, "but for the equilibrium, the threshold's linear theory")
        ring = self.machine.ring
        assert ring
        self.ring = ring
        if ring.beam is None:
            raise InputError(
                f"ring: a threshold is that of an equilibrium, and none can be computed, since "
                f"{ring.why_no_equilibrium}. `run` can still track the beam."
            )
        if not ring.fill.current:
            raise InputError("beam.charge: is 0, and the search starts from the deck's current. Give it a charge.")
        if not any(len(poles.modes) for poles in ring.wakes):
            raise InputError("cavity: no mode is filled by the beam, so none can make it unstable. Add a damped mode.")
        for poles in ring.wakes:
            for mode in poles.modes[poles.exponents.real == 0].tolist():
                found = self._mode_of(mode)
                raise InputError(
                    f"{self.machine.route.stations[found['cavity']].key}.q_loaded: missing, so {found['name']} is "
                    "undamped, and the least current could make it grow. Add it."
                )

    def about(self) -> Summary:
        about = {"study": "threshold", "title": self.deck.title, "model": self.deck.run.model, "ranks": self.ranks.size}
        return about | {"step_s": self.machine.physics.clock.step, "warnings": self.warnings}

    def complete(self, journal: Journal) -> Summary:
        ring, table = self.ring, self.deck.threshold
        poles = np.concatenate([np.append(poles.exponents, poles.residues) for poles in ring.wakes])
        journal.confirm(np.concatenate([np.log(np.abs(poles) + 1e-300), poles.imag, ring.tunes, [ring.fill.current]]))
        linear = LinearSearch(ring, journal, max(table.tolerance, _LEAST_TOLERANCE))
        with noting_warnings(self.warnings):
            found = linear.lowest(table.max_current) if linear.is_feasible else None
            doubt = self._beyond_the_linear_system(linear, found)
            if table.method == "tracking" or (doubt and (table.method == "auto" or not linear.is_feasible)):
                return self._track(linear, found, journal) | {"method": "tracking", "why_tracked": doubt or None}
            if doubt:
                warn(f"threshold.method: the linear system may not hold, since {doubt}. Remove the key to track.")
            return self._describe_linear(linear, found) | {"method": "linear", "why_tracked": None}

    def _beyond_the_linear_system(self, linear: LinearSearch, found: Trial | None) -> str:
        """What it leaves out that would matter up to the current that it has found; or nothing."""
        ring = self.ring
        if not linear.is_feasible:
            return f"the fill is uneven, and has more than {MOST_BUNCHES:,} bunches"
        if any(port.feedback for _, port in self.machine.ports):
            return "a feedback regulates the RF"
        if self.machine.macroparticles == 1:
            return ""
        trials = [trial for trial in linear.trials if not found or trial.current < 1.05 * found.current]
        for trial in trials:
            tune = trial.synchrotron_tune
            if trial.tune_spread > _FLAT * tune or tune < _LOWERED * ring.design_tune:
                return "the potential is flattened or distorted, so bunches do not move as a whole"
            if trial.plane != _Z and ring.chromaticities[trial.plane]:
                return "chromaticity lets a bunch's head drive its tail"
            if trial.own_shift > _MODE_COUPLING * trial.synchrotron_tune:
                return "a bunch's own wake couples its transverse modes"
            poles = ring.wakes[trial.plane]
            if (poles.exponents.imag * reaches_a_bunch(poles, ring.fill) * trial.length > _LONG_BUNCH).any():
                return "a bunch is so long against a mode's period that its shape can oscillate"
        if found and found.plane == _Z and 2 * pi * found.tune_spread > _LANDAU * linear.decrements[_Z]:
            return "the spread of the synchrotron tune gives Landau damping"
        return ""

    def _describe_linear(self, linear: LinearSearch, found: Trial | None) -> Summary:
        trials = [trial for trial in linear.trials if not found or trial.plane == found.plane]
        rates: dict[float, float] = {}
        for trial in sorted(trials):
            rates[trial.current] = max(trial.rate, rates.get(trial.current, trial.rate))
        listed = {"trials": [{"current_A": current, "growth_rate_per_s": rate} for current, rate in rates.items()]}
        if found is None:
            return self._without_growth(linear) | listed
        revolution = self.ring.fill.period
        return (
            self._threshold(found.current, linear.tolerance * found.current, found)
            | listed
            | {
                "plane": PLANES[found.plane],
                "coupled_bunch_mode": found.mode,
                "beam_frequency_Hz": abs(found.tune - round(found.tune)) / revolution,
            }
        )

    def _track(self, linear: LinearSearch, guess: Trial | None, journal: Journal) -> Summary:
        table = self.deck.threshold
        tracked = TrackedSearch(self.deck, self.machine, journal, max(table.tolerance, _LEAST_TRACKED_TOLERANCE))

        def highest(current: float) -> float:
            linear.trial(
                min(current, linear.highest(table.max_current)), linear.planes[0]
            )  # meets any last equilibrium
            return min(current, linear.highest(table.max_current))

        found = tracked.lowest(guess.current if guess else self.ring.fill.current, highest)
        runs = sorted(tracked.runs)
        listed = {
            "turns": tracked.turns,
            "runs": [{"current_A": run.current, "grows": run.grows, "is_decided": run.is_decided} for run in runs],
            "trials": [
                {"current_A": run.current, "growth_rate_per_s": run.rate} for run in runs if np.isfinite(run.rate)
            ],
        }
        if found is None:
            return self._without_growth(linear) | listed
        run = found.unstable
        if found.uncertainty > _LARGE_DOUBT * found.current:
            warn(
                f"ring: the threshold is uncertain by {found.uncertainty / found.current:.0%}, since noise hides the "
                "rates near it. Take more turns or more macroparticles."
            )
        # Tracking shows which pattern grows, and the linear system which cavity mode drives that plane most.
        plane = run.motion if 0 <= run.motion < _Z else _Z
        at_fault = linear.trial(run.current, plane) if plane in linear.planes else None
        return (
            self._threshold(found.current, found.uncertainty, at_fault)
            | listed
            | {
                "plane": MOTIONS[run.motion] if run.motion >= 0 else None,
                "coupled_bunch_mode": run.mode if run.mode >= 0 else None,
            }
        )

    def _without_growth(self, linear: LinearSearch) -> Summary:
        limit, last = self.deck.threshold.max_current, linear.last_equilibrium
        if last is None or last > limit:
            return {"threshold_A": None, "stable_up_to_A": limit}
        warn(f"ring: no mode grows, but there is no equilibrium above {with_unit(last, 'A', 3)}. Raise the voltage.")
        return self._threshold(last, 0.01 * last, None) | {"plane": None, "coupled_bunch_mode": None}

    def _threshold(self, current: float, uncertainty: float, at_fault: Trial | None) -> Summary:
        mode = None
        if at_fault and at_fault.cavity_mode >= 0:
            mode = self._mode_of(at_fault.cavity_mode) | {"share": at_fault.share}
        charge = current * abs(self.machine.slots.charge) / self.ring.fill.current
        return {"threshold_A": current, "uncertainty_A": uncertainty, "threshold_charge_C": charge, "mode": mode}

    def _mode_of(self, number: int) -> Summary:
        """By its number among all modes of the machine."""
        machine = self.machine
        listed = machine.describe_modes(np.zeros(len(machine.is_resonant)))
        mode = listed[int(machine.is_resonant[:number].sum())]
        named = {"cavity": mode["cavity"], "cavity_name": machine.route.stations[mode["cavity"]].name or None}
        return named | {name: mode[name] for name in ("name", "frequency_Hz", "azimuthal", "q_loaded", "above_cutoff")}
