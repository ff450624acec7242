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
# A rate is given if it is known to within this share of itself, or to within so many e-folds over the fitted turns.
POOR_RATE, POOR_EFOLDS = 0.2, 0.05
_MISMATCH_WEIGHT = 1e-3  # keeps the fitted mismatch small where the samples cannot tell it from growth


class ModeAmplitudes(NamedTuple):
    """Each is [turn, mode]."""

    own: Complexes
    # The beam shifts its own tune, so the design optics take a part of this, the reversed rotation, for the mode's.
    mirror: Complexes
    leak: Reals  # what the gaps of the fill carry into it from the strongest mode


def mode_amplitudes(amplitudes: Complexes, places: NDArray[np.int_], count: int, tune: float) -> ModeAmplitudes:
    """From those of the bunches, as [turn, bunch], which stand at those of `count` places."""

    def spectrum(values: Complexes) -> Complexes:
        spread = np.zeros((len(values), count), complex)
        spread[:, places] = np.nan_to_num(values)
        result: Complexes = np.fft.fft(spread) / len(places)
        return result

    turned_back = np.exp(-2j * pi * tune * places / count)
    own, fill = spectrum(amplitudes * turned_back), np.abs(spectrum(np.ones((1, len(places)), complex))[0])
    fill[0] = 0.0
    distances = np.arange(count) - np.abs(own).argmax(axis=1)[:, None]
    return ModeAmplitudes(own, spectrum(amplitudes.conj() * turned_back), fill[distances] * _strongest(own))


def _strongest(amplitudes: Complexes) -> Reals:
    strongest: Reals = np.abs(amplitudes).max(axis=1, keepdims=True)
    return strongest


def fit_growth(
    turns: Reals, modes: ModeAmplitudes, floors: Reals, products: Reals, is_linear: Flags
) -> tuple[Reals, Reals, list[str | None]]:
    """Each mode's rate per turn, its uncertainty, and why it could not be measured, if so.

    For each turn, `floors` has the amplitude of the noise, and `products` the share of the strongest mode that
    nonlinear motion may put into others.
    """
    sizes, count = np.abs(modes.own), modes.own.shape[1]
    rates, uncertainties = np.zeros((2, count))
    others = np.maximum(BESIDE_STRONGEST, products)[:, None] * _strongest(modes.own)
    others = np.maximum(others + 2 * modes.leak, BESIDE_MIRROR * np.abs(modes.mirror))
    # Each condition narrows the one before it.
    conditions = {"too few turns": np.ones(sizes.shape, bool)}
    seen = conditions["large motion or losses"] = conditions["too few turns"] & is_linear[:, None]
    seen = conditions["not excited"] = seen & (sizes > floors[:, None])
    seen = conditions["hidden by a stronger mode"] = seen & (sizes >= others)
    reasons: list[str | None] = []
    for mode in range(count):
        window = _window(turns, seen[:, mode])
        if len(window) < FEWEST_SAMPLES:
            reasons.append(
                next(why for why, met in conditions.items() if len(_window(turns, met[:, mode])) < FEWEST_SAMPLES)
            )
            continue
        rate, uncertainty = _fit(turns[window], modes.own[window, mode], modes.mirror[window, mode])
        rates[mode], uncertainties[mode] = rate, uncertainty
        is_known = uncertainty < max(POOR_RATE * abs(rate), POOR_EFOLDS / np.ptp(turns[window]))
        reasons.append(None if is_known else "not exponential")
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
