"""Whether a run's history shows a stable beam, an unstable one, or cannot tell.

Growth in any motion rules stability out, whether or not a rate could be fitted to it. A beam is stable only if each
mode that a cavity could drive has been seen to decay, or has stayed within the noise for several damping times.
"""

from math import ceil, inf, log, sqrt
from typing import Literal, NamedTuple

import numpy as np

from sympim_mpi.ring.growth import FEWEST_SAMPLES, Motion

DAMPING_TIMES = 3  # for which noise must have shaken a mode without its growing
MANY_LOST = 0.01  # of the charge
_LATE = 0.75  # of the run
_CLEAR, _NEUTRAL = 0.05, 1e-3  # e-folds in the run, above which a fitted rate is growth, and below which it is none
_SURE = 10  # times its uncertainty, with which a rate is growth between those two as well
_SAME_RATE = 0.1  # relative
_SUSPECT, _GROWN = 1.5, 3.0  # factors on the strongest amplitude
_DECAYED, _DECAYING = 0.5, 0.7  # the same, since the first quarter of the run and since the second
_CALLED = {"x": "in x", "y": "in y", "z": "in z", "length": "of the bunch length"}


class Verdict(NamedTuple):
    state: Literal["stable", "unstable", "undecided"]
    reason: str  # a sentence; if it is undecided, with what would decide it
    motion: str | None = None
    mode: int | None = None
    rate: float | None = None  # in a turn
    uncertainty: float | None = None
    shows_growth: bool = False


class Losses(NamedTuple):
    share: float  # of the injected charge
    go_on: bool  # whether any came after the first quarter of the run, or nearly all is lost


def judge(motions: list[Motion], losses: Losses) -> Verdict:
    growing = [found for motion in motions if (found := _growth(motion))]
    if unstable := [found for found in growing if found.state == "unstable"]:
        return _leader(unstable, {motion.name: motion for motion in motions})
    if losses.share > MANY_LOST:
        lost = f"{100 * losses.share:.3g} % of the charge has left its RF bucket or met an aperture"
        if losses.go_on:
            return Verdict("unstable", f"{lost}, and no growing mode was seen before that.")
        return Verdict("undecided", f"{lost} early in the run. Inject a beam that fits.")
    if growing:
        return growing[0]
    if len(motions[0].turns) <= FEWEST_SAMPLES:
        return Verdict("undecided", "The run is too short to tell. Take at least a few hundred turns.")
    for motion in motions:
        if doubt := _doubt(motion):
            return Verdict("undecided", doubt, motion.name)
    if not any(motion.is_driven for motion in motions):
        return Verdict("stable", "No cavity mode couples to the beam, and nothing grows.")
    return Verdict("stable", "Every mode that a cavity could drive decays, or stays within the noise.")


def _leader(unstable: list[Verdict], motions: dict[str, Motion]) -> Verdict:
    """The fastest, unless it only follows a larger motion, at that one's rate or at twice it.

    A skew mode couples x and y, a dipole mode takes energy as the square of the offset, and a large oscillation of the
    centres shakes the lengths.
    """

    def action(found: Verdict) -> float:
        motion = motions[found.motion or ""]
        return float(motion.to_action * motion.sizes[motion.is_whole][-1, found.mode] ** 2)

    def follows(found: Verdict, other: Verdict) -> bool:
        ratio = found.rate / other.rate if found.rate and other.rate else 1.0
        return action(found) < action(other) and min(abs(ratio - 1), abs(ratio / 2 - 1)) < _SAME_RATE

    of_centres = [found for found in unstable if found.motion != "length"] or unstable
    leaders = [found for found in of_centres if not any(follows(found, other) for other in of_centres)]
    return max(leaders, key=lambda found: found.rate or 0.0)


def _growth(motion: Motion) -> Verdict | None:
    turns, called = motion.turns[motion.is_whole], _CALLED[motion.name]
    if len(turns) < 3:
        return None
    sizes = motion.sizes[motion.is_whole]
    above_quiet = sizes / motion.quiet[motion.is_whole]
    fitted = motion.fitted
    # Among many modes, chance alone puts some rates a few uncertainties above 0.
    is_growing = fitted.rates > (2 + sqrt(log(sizes.shape[1]))) * fitted.uncertainties
    is_growing &= (above_quiet > 1).any(axis=0) & (motion.is_driven | (fitted.rates * turns[-1] > _CLEAR))
    if is_growing.any():
        mode = int(np.where(is_growing, fitted.rates, -inf).argmax())
        rate, uncertainty = float(fitted.rates[mode]), float(fitted.uncertainties[mode])
        if rate * turns[-1] > (_NEUTRAL if rate > _SURE * uncertainty else _CLEAR):
            return Verdict("unstable", f"Mode {mode} {called} grows.", motion.name, mode, rate, uncertainty, True)

    # Without a rate: the mode that has risen furthest above both its own beginning and the noise.
    quiet = motion.quiet[motion.is_whole]
    quarter = np.minimum(4 * turns // max(turns[-1], 1), 3)
    visible = sizes * (above_quiet > 1)
    leads = visible >= 0.3 * visible.max(axis=1, keepdims=True)  # what the strongest leaks into another is no growth
    # Beats pass amplitude from mode to mode, so each is held against the strongest at the beginning.
    early = np.maximum(visible[quarter == 0].max(), quiet[quarter > 0].max(axis=0))
    factors = (visible * leads)[quarter > 0].max(axis=0) / early
    mode = int((factors if factors.any() else visible.max(axis=0)).argmax())
    factor = float(factors[mode])
    at_start = max(visible[:FEWEST_SAMPLES].max(), quiet[-1, mode])
    last, middle = (visible[quarter == number].max(initial=0.0) for number in (3, 1))
    has_settled = motion.decrement * turns[-1] > DAMPING_TIMES and last > _DECAYING * middle
    is_sustained = has_settled and (above_quiet[quarter == 3] > _GROWN).any() and last > _GROWN * at_start
    ends_in_loss = not motion.is_whole[-1] and visible[-1].max() > _GROWN * at_start
    if factor > _GROWN or is_sustained or ends_in_loss:
        reason = f"Mode {mode} {called} has grown {sizes[:, mode].max() / at_start:.3g} times."
        return Verdict("unstable", reason, motion.name, mode, *motion.rough_rate(mode), True)
    if factor > _SUSPECT:
        reason = f"Mode {mode} {called} has grown {factor:.2g} times, but no rate fits it. Take more turns."
        return Verdict("undecided", reason, motion.name, mode, shows_growth=True)
    has_emerged = (above_quiet[-3:] > 1).all(axis=0) & (sizes[-1] > _GROWN * sizes[quarter == 0].max(axis=0))
    if (has_emerged := has_emerged & leads[-1]).any():
        mode = int((sizes[-1] * has_emerged).argmax())
        reason = f"Mode {mode} {called} has just risen out of the noise. Take more turns."
        return Verdict("undecided", reason, motion.name, mode, shows_growth=True)
    if is_growing.any() and (rate := float(fitted.rates[is_growing].max())) * turns[-1] > _NEUTRAL:
        mode = int(np.where(is_growing, fitted.rates, -inf).argmax())
        reason = f"Mode {mode} {called} seems to grow slowly. Take {_rounded_up(1 / rate):,} turns."
        return Verdict("undecided", reason, motion.name, mode, shows_growth=True)
    return None


def _doubt(motion: Motion) -> str:
    """For a motion that shows no growth: what keeps it from being called stable, if anything."""
    if not motion.is_driven:
        return ""
    if not motion.tune:
        return "The RF does not focus, so there is no synchrotron motion to judge. Check the voltages and phases."
    turns, sizes, fitted, called = motion.turns, motion.sizes, motion.fitted, _CALLED[motion.name]
    is_late = turns >= _LATE * turns[-1]
    early = sizes[turns <= turns[-1] / 4].max(axis=0)
    late = sizes[is_late].max(axis=0)
    is_quiet = (sizes <= motion.quiet)[is_late].mean(axis=0) > 0.5
    was_seen = (sizes / motion.floors).max(axis=0) > 1
    is_long = motion.decrement * turns[-1] >= DAMPING_TIMES * 0.9  # the last turn on record is not the run's last
    has_decayed = (fitted.rates < -2 * fitted.uncertainties) & (fitted.rates * turns[-1] < -_NEUTRAL)
    has_decayed |= was_seen & (late < _DECAYED * early)
    # Only noise can show that a length stays as it is. Without it, quiet is all that there is to see.
    is_calm = is_quiet & ((motion.is_shaken and is_long) or (motion.name == "length" and not motion.is_shaken))
    is_open = ~(has_decayed | is_calm)
    if not is_open.any():
        return ""
    which = f"{is_open.sum():,} of the {len(is_open):,} modes {called}"
    if not motion.is_shaken and not was_seen[is_open].any():
        jitter = "time_jitter" if motion.name == "z" else "offset_jitter"
        return f"Nothing has set {which} in motion. Add beam.train.{jitter}."
    if not motion.decrement:
        return f"{which} neither grow nor decay clearly. State the ring's damping times, or take more turns."
    if is_long:
        return f"{which} stay above the noise without growing, as they would near a threshold. Take more turns."
    enough = _rounded_up(DAMPING_TIMES / motion.decrement)
    return f"The run is too short to tell for {which}. Take {enough:,} turns, which are {DAMPING_TIMES} damping times."


def _rounded_up(turns: float) -> int:
    """To two digits."""
    unit = 10 ** max(0, len(str(ceil(turns))) - 2)
    return int(unit * ceil(turns / unit - 1e-9))
