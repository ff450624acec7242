"""The growth rates of a ring's coupled-bunch modes in one plane, fitted to their amplitudes on some turns.

In the mode μ of M evenly spaced places, the bunches pass one point of the ring with the signal exp i(μ + Q)ω₀t.
"""

from math import pi
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals

Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]

FEWEST_SAMPLES = 8
TRANSIENT = 0.25  # of the turns on which a mode can be seen; they are left out while the cavities' fields build up
# A mode cannot be told from what others leak into it below these shares: of the strongest, and of its own mirror image.
BESIDE_STRONGEST, BESIDE_MIRROR = 1e-2, 0.1
MIXING_MARGIN = 10  # times what an uneven fill may pass on to it from the strongest
# A rate is given if it is known to within this share of itself, or to within so many e-folds over the fitted turns.
POOR_RATE, POOR_EFOLDS = 0.2, 0.05
_MISMATCH_WEIGHT = 1e-3  # keeps the fitted mismatch small where the samples cannot tell it from growth


class ModeAmplitudes(NamedTuple):
    """Each is [turn, mode]."""

    own: Complexes
    # The beam shifts its own tune, so the design optics take a part of this, the reversed rotation, for the mode's.
    mirror: Complexes


def mode_amplitudes(amplitudes: Complexes, places: NDArray[np.int_], count: int, tune: float) -> ModeAmplitudes:
    """From those of the bunches, as [turn, bunch], which stand at those of `count` places."""

    def spectrum(values: Complexes) -> Complexes:
        spread = np.zeros((len(values), count), complex)
        spread[:, places] = np.nan_to_num(values)
        result: Complexes = np.fft.fft(spread) / len(places)
        return result

    turned_back = np.exp(-2j * pi * tune * places / count)
    return ModeAmplitudes(spectrum(amplitudes * turned_back), spectrum(amplitudes.conj() * turned_back))


def mixing_of(charges: Reals, places: NDArray[np.int_], count: int) -> float:
    """The largest share of one mode's drive that a fill with those charges passes on to another; 0 if it is even."""
    harmonics = np.abs(np.fft.fft(np.bincount(places, charges, count)))
    return float(harmonics[1:].max(initial=0.0) / harmonics[0])


def fit_growth(
    turns: Reals, modes: ModeAmplitudes, floors: Reals, products: Reals, is_linear: Flags, mixing: float
) -> tuple[Reals, Reals, list[str | None]]:
    """Each mode's rate per turn, its uncertainty, and why it could not be measured, if so.

    For each turn, `floors` has the amplitude of the noise, and `products` the share of the strongest mode that
    nonlinear motion may put into others.
    """
    sizes, count = np.abs(modes.own), modes.own.shape[1]
    strongest = sizes.max(axis=1, keepdims=True)
    others = np.maximum(BESIDE_STRONGEST, products)[:, None] * strongest
    # Each condition narrows the one before it.
    conditions = {"too few turns": np.ones(sizes.shape, bool)}
    seen = conditions["large motion or losses"] = conditions["too few turns"] & is_linear[:, None]
    seen = conditions["not excited"] = seen & (sizes > floors[:, None])
    seen = conditions["hidden by a stronger mode"] = seen & (
        sizes >= np.maximum(others, BESIDE_MIRROR * np.abs(modes.mirror))
    )
    is_clear = seen & (sizes >= min(1.0, MIXING_MARGIN * mixing) * strongest)
    # Once a mode has outgrown the others, they hold only what the fill gives them of it, and no longer disturb it.
    rivals = np.where(sizes < strongest, strongest, np.sort(sizes)[:, -2:][:, :1])

    rates, uncertainties, spans, mixed = np.zeros((4, count))
    reasons: list[str | None] = count * [None]
    for mode in range(count):
        window = _window(turns, is_clear[:, mode])
        window = window if len(window) >= FEWEST_SAMPLES else _window(turns, seen[:, mode])
        if len(window) < FEWEST_SAMPLES:
            short = (why for why, met in conditions.items() if len(_window(turns, met[:, mode])) < FEWEST_SAMPLES)
            reasons[mode] = next(short)
            continue
        rates[mode], uncertainties[mode] = _fit(turns[window], modes.own[window, mode], modes.mirror[window, mode])
        spans[mode] = np.ptp(turns[window])
        mixed[mode] = mixing * np.maximum(rivals[window, mode] / sizes[window, mode] - mixing, 0).mean()
        # One that is no larger than its share of the strongest only repeats that one's rate.
        if np.median(sizes[window, mode] / strongest[window, 0]) < min(1.0, 2 * mixing):
            reasons[mode] = "mixed by the uneven fill"
    if spans.any():
        of_the_fill = np.ptp(rates[spans > 0]) * mixed
        total, is_long = np.hypot(uncertainties, of_the_fill), spans > spans.max() / 4
        is_known = (total < POOR_RATE * np.abs(rates)) | (is_long & (total * spans < POOR_EFOLDS))
        for mode in np.flatnonzero((spans > 0) & ~is_known).tolist():
            reasons[mode] = "mixed by the uneven fill" if of_the_fill[mode] > uncertainties[mode] else "not exponential"
        uncertainties = total
    return rates, uncertainties, reasons


def _window(turns: Reals, seen: Flags) -> NDArray[np.int_]:
    """The samples of the longest unbroken stretch in which a mode is seen, without its beginning."""
    starts, ends = np.flatnonzero(np.diff(seen, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return starts
    longest = ((turns[ends - 1] - turns[starts]) * (ends - starts > FEWEST_SAMPLES)).argmax()
    samples = np.arange(starts[longest], ends[longest])
    window: NDArray[np.int_] = samples[turns[samples] >= turns[samples[0]] + TRANSIENT * np.ptp(turns[samples])]
    return window


def _fit(turns: Reals, own: Complexes, mirror: Complexes) -> tuple[float, float]:
    """Fit log|own − ε mirror| with a line, and ε with it. The uncertainty is the scatter's and the curvature's."""
    half = np.ptp(turns) / 2
    place, mismatch = (turns - turns[0]) / half - 1, 0j
    for _ in range(3):
        pure = own - mismatch * mirror
        ratio, logarithm = mirror / pure, np.log(np.abs(pure))
        terms = np.column_stack([np.ones(len(place)), place, ratio.real, -ratio.imag])
        inverse = np.linalg.inv(terms.T @ terms + np.diag([0, 0, _MISMATCH_WEIGHT, _MISMATCH_WEIGHT]))
        fitted = inverse @ (terms.T @ logarithm)
        mismatch += complex(*fitted[2:])
    rest = logarithm - terms @ fitted
    scatter = np.sqrt(rest @ rest / (len(place) - 4) * inverse[1, 1])
    # From the middle to either end, the slope changes by twice the quadratic term.
    bend = 2 * np.polyfit(place, rest, 2)[0]
    return float(fitted[1] / half), float(np.hypot(scatter, bend) / half)
