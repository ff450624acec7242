"""The growth rates of a ring's coupled-bunch modes in one kind of motion, fitted to their amplitudes on some turns.

In the mode μ of M evenly spaced places, the bunches pass one point of the ring with the signal exp i(μ + Q)ω₀t.
"""

from dataclasses import dataclass
from functools import cached_property
from math import pi
from typing import NamedTuple

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.ring.model import Complexes, Fill, Flags, Indices

FEWEST_SAMPLES = 8
TRANSIENT = 0.25  # of the turns on which a mode can be seen; they are left out while the cavities' fields build up
# A mode cannot be told from what others leak into it below these shares: of the strongest, and of its own mirror image.
BESIDE_STRONGEST, BESIDE_MIRROR = 1e-2, 0.1
MIXING_MARGIN = 10  # times what an uneven fill may pass on to it from the strongest
# A rate is given if it is known to within this share of itself, or to within so many e-folds over the fitted turns.
POOR_RATE, POOR_EFOLDS = 0.2, 0.05
_MISMATCH_WEIGHT = 1e-3  # keeps the fitted mismatch small where the samples cannot tell it from growth


class Fitted(NamedTuple):
    """For each mode. What could not be measured is not a number, and has a reason."""

    rates: Reals  # in a turn
    uncertainties: Reals
    reasons: list[str | None]


@dataclass(frozen=True, eq=False)
class Motion:
    """The bunches' centres in x, y or z, or their lengths, on some turns."""

    name: str
    fill: Fill
    turns: Reals
    amplitudes: Complexes  # [turn, bunch]; not a number for a bunch that is lost
    tune: float  # at which they turn; 0 if they do not oscillate
    floors: Reals  # [turn, mode]: the amplitude below which a mode is lost in noise or in round-off
    quiet: Reals  # the same, below which even growth means nothing
    products: Reals  # [turn]: the share of the strongest mode that nonlinear motion may put into others
    is_linear: Flags  # [turn]: whether all motion has so far been small, and no bunch has lost charge
    is_whole: Flags  # the second of those alone
    decrement: float  # e-folds by which radiation and feedback damp it in a turn
    is_driven: bool  # whether any cavity mode couples to it
    is_shaken: bool  # whether quantum excitation keeps all its modes in motion
    to_action: float = 1.0  # times a squared amplitude, gives what can be compared between the planes, in m

    def _spectrum(self, values: Complexes) -> Complexes:
        count, places = self.fill.places
        spread = np.zeros((len(values), count), complex)
        spread[:, places] = np.nan_to_num(values) * np.exp(-2j * pi * self.tune * places / count)
        spectrum: Complexes = np.fft.fft(spread) / len(places)
        return spectrum

    @cached_property
    def modes(self) -> Complexes:
        """[turn, mode]"""
        return self._spectrum(self.amplitudes)

    @cached_property
    def sizes(self) -> Reals:
        return np.abs(self.modes)

    @property
    def mixing(self) -> float:
        """The largest share of one mode's drive that the fill passes on to another; 0 if it is even."""
        count, places = self.fill.places
        harmonics = np.abs(np.fft.fft(np.bincount(places, self.fill.charges if self.fill.current else None, count)))
        return float(harmonics[1:].max(initial=0.0) / harmonics[0])

    @cached_property
    def fitted(self) -> Fitted:
        turns, sizes, mixing = self.turns, self.sizes, self.mixing
        count = sizes.shape[1]
        # The beam shifts its own tune, so the ring's optics take a part of the reversed rotation for each mode's.
        mirrors = self._spectrum(self.amplitudes.conj())
        strongest = (sizes * (sizes > self.floors)).max(axis=1, keepdims=True)
        others = np.maximum(BESIDE_STRONGEST, self.products)[:, None] * strongest
        # Each condition narrows the one before it.
        conditions: dict[str, Flags] = {}
        seen = conditions["too few turns"] = np.ones(sizes.shape, bool)
        seen = conditions["large motion or losses"] = seen & self.is_linear[:, None]
        seen = conditions["not excited"] = seen & (sizes > self.floors)
        seen = conditions["hidden by a stronger mode"] = seen & (
            sizes >= np.maximum(others, BESIDE_MIRROR * np.abs(mirrors))
        )
        is_clear = seen & (sizes >= min(1.0, MIXING_MARGIN * mixing) * strongest)
        # Once a mode has outgrown the others, they hold only what the fill gives them of it, and no longer disturb it.
        rivals = np.where(sizes < strongest, strongest, np.sort(sizes)[:, -2:][:, :1])

        rates, uncertainties, spans, mixed = np.zeros((4, count))
        reasons = np.full(count, None if self.tune else "no synchrotron motion", object)
        # A large fill has many modes, and few ways in which they are seen.
        ways = np.packbits(np.vstack([is_clear, *conditions.values(), np.ones((1, count), bool)]), axis=0)
        _, way_of = np.unique(ways, axis=1, return_inverse=True)
        in_order = np.argsort(way_of, kind="stable")
        for alike in np.split(in_order, np.flatnonzero(np.diff(way_of[in_order])) + 1) if self.tune else ():
            first = alike[0]
            window = _window(turns, is_clear[:, first])
            window = window if len(window) >= FEWEST_SAMPLES else _window(turns, seen[:, first])
            if len(window) < FEWEST_SAMPLES:
                short = (why for why, met in conditions.items() if len(_window(turns, met[:, first])) < FEWEST_SAMPLES)
                reasons[alike] = next(short)
                continue
            chosen = np.ix_(window, alike)
            rates[alike], uncertainties[alike] = _fit(turns[window], self.modes[chosen].T, mirrors[chosen].T)
            spans[alike] = np.ptp(turns[window])
            mixed[alike] = mixing * np.maximum(rivals[chosen] / sizes[chosen] - mixing, 0).mean(axis=0)
            # One that is no larger than its share of the strongest only repeats that one's rate.
            repeats = np.median(sizes[chosen] / strongest[window], axis=0) < min(1.0, 2 * mixing)
            reasons[alike[repeats]] = "mixed by the uneven fill"
        if spans.any():
            of_the_fill = np.ptp(rates[spans > 0]) * mixed
            total = np.hypot(uncertainties, of_the_fill)
            is_long = spans > spans.max() / 4
            is_known = (total < POOR_RATE * np.abs(rates)) | (is_long & (total * spans < POOR_EFOLDS))
            for mode in np.flatnonzero((spans > 0) & ~is_known).tolist():
                is_mixed = of_the_fill[mode] > uncertainties[mode]
                reasons[mode] = "mixed by the uneven fill" if is_mixed else "not exponential"
            uncertainties = total
        is_measured = [reason is None for reason in reasons]
        return Fitted(
            np.where(is_measured, rates, np.nan), np.where(is_measured, uncertainties, np.nan), reasons.tolist()
        )

    def rough_rate(self, mode: int) -> tuple[float | None, float | None]:
        """From the mode's last rise out of the noise to half of its peak, with its uncertainty; or None for both."""
        sizes = np.where(self.is_whole, self.sizes[:, mode], 0.0)
        last = int((sizes >= sizes.max() / 2).argmax())
        is_low = sizes[: last + 1] <= np.maximum(self.quiet[: last + 1, mode], sizes[:FEWEST_SAMPLES].max())
        first = int(np.flatnonzero(is_low).max(initial=0)) + 1
        if last - first < 3:
            return None, None
        line, covariance = np.polyfit(self.turns[first : last + 1], np.log(sizes[first : last + 1]), 1, cov=True)
        uncertainty = max(float(np.sqrt(covariance[0, 0])), POOR_RATE * float(line[0]))
        return (float(line[0]), uncertainty) if line[0] > 2 * uncertainty else (None, None)


def _window(turns: Reals, seen: Flags) -> Indices:
    """The samples of the longest unbroken stretch in which a mode is seen, without its beginning."""
    starts, ends = np.flatnonzero(np.diff(seen, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return starts
    longest = ((turns[ends - 1] - turns[starts]) * (ends - starts > FEWEST_SAMPLES)).argmax()
    samples = np.arange(starts[longest], ends[longest])
    window: Indices = samples[turns[samples] >= turns[samples[0]] + TRANSIENT * np.ptp(turns[samples])]
    return window


def _fit(turns: Reals, modes: Complexes, mirrors: Complexes) -> tuple[Reals, Reals]:
    """Fit each row of log|mode − ε mirror| with a line, and ε with it. The uncertainty is of scatter and curvature."""
    half = np.ptp(turns) / 2
    place = (turns - turns[0]) / half - 1
    mismatches = np.zeros((len(modes), 1), complex)
    for _ in range(3):
        pure = modes - mismatches * mirrors
        ratios, logarithms = mirrors / pure, np.log(np.abs(pure))
        terms = np.stack(np.broadcast_arrays(1.0, place, ratios.real, -ratios.imag), axis=1)  # [mode, term, turn]
        inverse = np.linalg.inv(terms @ terms.swapaxes(1, 2) + np.diag([0, 0, _MISMATCH_WEIGHT, _MISMATCH_WEIGHT]))
        fitted = (inverse @ (terms @ logarithms[..., None]))[..., 0]
        mismatches += fitted[:, 2:3] + 1j * fitted[:, 3:]
    rest = logarithms - (fitted[..., None] * terms).sum(axis=1)
    scatter = np.sqrt((rest**2).sum(axis=1) / (len(place) - 4) * inverse[:, 1, 1])
    # From the middle to either end, the slope changes by twice the quadratic term.
    bend = 2 * np.polyfit(place, rest.T, 2)[0]
    return fitted[:, 1] / half, np.hypot(scatter, bend) / half
