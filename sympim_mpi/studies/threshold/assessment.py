"""One crossing made exact: its current, the mode at fault, the errors, and what it hangs on."""

from math import nan, pi
from typing import NamedTuple

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.storage.folder import Summary
from sympim_mpi.studies.threshold.crossings import MARGIN, Crossing
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop
from sympim_mpi.studies.threshold.roots import Root, threshold_near
from sympim_mpi.studies.threshold.sensitivity import Sensitivity, drive_by_mode, sensitivity
from sympim_mpi.studies.threshold.uncertainty import Checks, model_errors, shares

ERRORS = ("root_finding", "weak_modes", "discretisation", "own_wake", "overlap", "bunch_shape", "pattern")
_MOST_PARTNERS = 5
_LEAST_DRIVE = 0.01  # the share from which another mode counts as a partner


class Assessment(NamedTuple):
    crossing: Crossing
    fault: int  # the first resonance of the mode at fault
    share: float  # of that mode in the root
    errors: dict[str, float]  # relative, by the names in ERRORS
    slopes: Sensitivity  # not numbers if there is no root to take them from
    drives: dict[int, float]  # the shares of the drive, by first resonance: of that mode, and of others that matter

    def figures(self) -> Reals:
        """For the journal."""
        errors = [self.errors[name] for name in ERRORS]
        drives = np.ravel(list(self.drives.items()))
        return np.array([*self.crossing, self.fault, self.share, *errors, *self.slopes, *drives])

    @classmethod
    def from_figures(cls, figures: Reals) -> "Assessment":
        ends = np.cumsum([2, 2, len(ERRORS), len(Sensitivity._fields)])
        crossing, (fault, share), errors, slopes, pairs = (part.tolist() for part in np.split(figures, ends))
        named = dict(zip(ERRORS, errors, strict=True))
        drives = dict(zip(map(int, pairs[::2]), pairs[1::2], strict=True))
        return cls(Crossing(*crossing), int(fault), share, named, Sensitivity(*slopes), drives)

    def describe(self, loop: BreakupLoop) -> Summary:
        current = self.crossing.current
        slots = loop.machine.slots
        bunch_rate = loop.machine.physics.clock.slot_frequency * float(np.mean(slots.pattern))
        slopes = {name: None if np.isnan(slope) else slope for name, slope in self.slopes._asdict().items()}
        at_fault, *partners = (describe_mode(loop, mode) | {"drive": drive} for mode, drive in self.drives.items())
        return {
            "threshold_A": current,
            "uncertainty_A": current * sum(self.errors.values()),
            "relative_errors": self.errors,
            "threshold_charge_C": current / bunch_rate,
            "mode": at_fault | {"share": self.share},
            "partners": partners,
            "sensitivity": slopes,
            "beam_frequency_Hz": loop.folded(self.crossing.frequency) / (2 * pi),
        }


def assess(loop: BreakupLoop, checks: Checks, accuracy: float, crossing: Crossing) -> Assessment:
    roots = threshold_near(loop, crossing, accuracy)
    if not roots:
        # The gain only grazes the real axis, so the search's own figure stands.
        strongest = loop.first_resonance[loop.rank(crossing.frequency, crossing.frequency, 1)[0][0]]
        errors = dict.fromkeys(ERRORS, 0.0) | {"root_finding": MARGIN - 1}
        return Assessment(crossing, strongest, 1.0, errors, Sensitivity(nan, nan, nan), {strongest: 1.0})
    root = roots[-1]
    errors = model_errors(root, checks) | {"weak_modes": _of_weak_modes(roots, crossing)}
    share_by_mode = np.bincount(loop.first_resonance[root.part.resonances], shares(root))
    fault = int(share_by_mode.argmax())
    drives = drive_by_mode(root)
    partners = [mode for mode in drives if mode != fault and abs(drives[mode]) >= _LEAST_DRIVE]
    partners.sort(key=lambda mode: -abs(drives[mode]))
    listed = {mode: drives[mode] for mode in (fault, *partners[:_MOST_PARTNERS])}
    exact = Crossing(root.current, root.s.imag)
    return Assessment(exact, fault, share_by_mode[fault], errors, sensitivity(root, fault), listed)


def _of_weak_modes(roots: list[Root], crossing: Crossing) -> float:
    """The error from the resonances that the last of those roots still lacks."""
    root, loop = roots[-1], roots[-1].part.loop
    if len(root.part.resonances) == len(loop.poles) * len(loop.pattern):
        error = 0.0
    else:
        error = abs(roots[-2].current / root.current - 1) if len(roots) > 1 else 1.0
    # If the weak resonances move this crossing by more than the margin, they may have hidden a lower one.
    moved = abs(crossing.current / root.current - 1)
    return error + moved if moved > MARGIN - 1 else error


def describe_mode(loop: BreakupLoop, resonance: int) -> Summary:
    station = loop.machine.route.stations[loop.cavity[resonance]]
    index = loop.mode[resonance]
    mode = station.cavity.modes[index]
    return {
        "cavity": station.number,
        "cavity_name": station.name or None,
        "name": mode.name,
        "frequency_Hz": float(station.frequencies[index]),
        "azimuthal": mode.azimuthal,
        "above_cutoff": mode.above_cutoff,
        "q_loaded": float(station.q_loaded[index]),
    }
