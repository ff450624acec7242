"""A point charge's wake at short range, as curves against the delay: from a table, or from a formula.

The signs are those of wake.py. A positive longitudinal wake, in V/C, takes energy. A positive transverse one, in V/C/m,
deflects towards the side of the offset. `WAKE_CHANNELS` names the parts.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf, log, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy.constants import c, mu_0

from sympim_mpi.cavity.eigenmodes import Reals

_Z0_C = mu_0 * c * c  # V m/C
_LONGEST_DELAY = 1e-5  # s, to which a wake that never ends is tabulated
_PHASE_STEP = 0.02  # rad between knots
_DECAYED = 20.0  # e-folds
_MOST_KNOTS = 2**16
_ENDED = 0.01  # of a curve's peak. One whose last part is below this is taken to stay at 0


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight lines between knots, and 0 outside them."""

    delays: Reals  # s, rising
    values: Reals

    def __call__(self, delays: Reals | float) -> Reals:
        return np.asarray(np.interp(delays, self.delays, self.values, 0.0, 0.0))

    @cached_property
    def knots(self) -> Reals:
        """Rows of the delay, ∬W, ∫W, W and its slope, as the kernel takes them."""
        widths, before, after = np.diff(self.delays), self.values[:-1], self.values[1:]
        integral = np.append(0.0, np.cumsum(widths * (before + after) / 2))
        second = np.append(0.0, np.cumsum(widths * (integral[:-1] + widths * (2 * before + after) / 6)))
        slopes = (after - before) / widths
        return np.column_stack([self.delays, second, integral, np.append(before, 0.0), np.append(slopes, 0.0)])

    def integral(self, delays: Reals) -> Reals:
        """∫W dt up to those delays."""
        start, _, integral, value, slope = self.knots.T[:, (np.searchsorted(self.delays, delays, "right") - 1).clip(0)]
        beyond = np.maximum(delays - start, 0.0)
        return np.asarray(integral + beyond * (value + beyond * slope / 2))

    @property
    def at_zero(self) -> float:
        """What a charge feels of its own wake: half of a jump."""
        return float(self(0.0)) * (0.5 if self.delays[0] == 0 else 1.0)

    @property
    def end(self) -> float:
        return float(self.delays[-1])

    @cached_property
    def has_ended(self) -> bool:
        last_part = np.append(self.values[self.delays > 0.9 * self.end], self(0.9 * self.end))
        return bool(np.abs(last_part).max() <= _ENDED * np.abs(self.values).max())

    def mean_over_gaussian(self, delays: Reals, sigma: float) -> Reals:
        """The potential of a Gaussian bunch of that rms duration, at those delays behind its centre."""
        if not sigma:
            return np.where(delays == 0, self.at_zero, self(delays))
        # By parts, so that a wake much shorter than the bunch counts in full.
        edges = np.linspace(-6.0, 6.0, 385)
        density = np.exp(-(((edges[1:] + edges[:-1]) / 2) ** 2) / 2) / (sqrt(2 * pi) * sigma)
        weights = np.diff(density, prepend=0.0, append=0.0)
        parts = np.array_split(delays, 1 + len(delays) // 1024)
        return np.concatenate([self.integral(part[:, None] - sigma * edges) @ weights for part in parts])


class WakeTerm(NamedTuple):
    channel: str
    curve: Curve  # many cavities may share one
    factor: float = 1.0
    is_per_metre: bool = False


@dataclass(frozen=True, eq=False)
class ShortRangeWake:
    """Of a whole cavity or element. A channel without a term is not known, which differs from being 0."""

    terms: tuple[WakeTerm, ...]
    slices: int | None = None  # of a bunch, if that is stated
    is_distributed: bool = False  # whether it deflects all along its owner, and not only at the centre
    # s; the rms durations of the bunches for which its formula holds
    shortest_bunch: float = 0.0
    longest_bunch: float = inf

    def times(self, factor: float) -> "ShortRangeWake":
        return replace(self, terms=tuple(term._replace(factor=factor * term.factor) for term in self.terms))

    def over(self, length: float) -> "ShortRangeWake":
        """For a structure of that length."""
        terms = (WakeTerm(*term[:2], term.factor * (length if term.is_per_metre else 1.0)) for term in self.terms)
        return replace(self, terms=tuple(terms))

    def end_of(self, channel: str) -> float:
        """The delay up to which it gives that channel; 0 if it does not."""
        return max((term.curve.end for term in self.terms if term.channel == channel), default=0.0)

    @property
    def known_for(self) -> float:
        """The delay at which the first curve breaks off that has not died away."""
        return min((term.curve.end for term in self.terms if not term.curve.has_ended), default=inf)


def _round(
    delays: Reals, along: Reals | None, across: Reals | None, *, is_per_metre: bool = False
) -> tuple[WakeTerm, ...]:
    """The terms of a structure that is the same in x and y."""
    terms = [] if along is None else [WakeTerm("z", Curve(delays, along))]
    if across is not None:
        dipole = Curve(delays, across)
        terms += [WakeTerm("xx", dipole), WakeTerm("yy", dipole)]
    return tuple(term._replace(is_per_metre=is_per_metre) for term in terms)


def _widening(first: float, ratio: float) -> Reals:
    """Delays from 0, whose spacing grows with them."""
    return np.append(0.0, first * ratio ** np.arange(ceil(log(_LONGEST_DELAY / first) / log(ratio)) + 1))


def of_cells(iris_radius: float, gap: float, period: float) -> ShortRangeWake:
    """Bane's fits for a long chain of cells."""
    decay_along = 0.41 * iris_radius**1.8 * gap**1.6 / period**2.4  # m
    decay_across = 0.169 * iris_radius**1.79 * gap**0.38 / period**1.17
    delays = _widening(1e-8 * min(decay_along, decay_across) / c, 1.02)
    at_start = _Z0_C / (pi * iris_radius**2)
    along = at_start * np.exp(-np.sqrt(c * delays / decay_along))
    root = np.sqrt(c * delays / decay_across)
    across = 4 * at_start * decay_across / iris_radius**2 * (-np.expm1(-root) - root * np.exp(-root))
    return ShortRangeWake(_round(delays, along, across, is_per_metre=True), longest_bunch=0.15 * period / c)


def of_resistive_pipe(radius: float, conductivity: float) -> ShortRangeWake:
    """Bane and Sands's wake of a thick round wall, whose conductivity is the same at all frequencies."""
    scale = (2 * radius**2 / (mu_0 * c * conductivity)) ** (1 / 3) / c  # s₀/c
    # A long bunch feels the small difference between the peak's area and the tail's, so the knots are close.
    delays = _widening(1e-3 * scale, 1.004)
    x, step = delays / scale, 0.15
    u = np.exp(np.arange(-18.0, 8.0, step))
    weights = sqrt(2) / pi * step * u / (u**6 + 8)  # for ∫ du, by the trapezoidal rule in ln u
    pole, decays = complex(-1, sqrt(3)), np.expm1(-np.outer(x, u * u))
    along = np.exp(pole * x).real / 3 - (1 + decays) @ (weights * u * u)
    integral = (np.expm1(pole * x) / pole).real / 3 + decays @ weights
    size = 4 * _Z0_C / (pi * radius**2)
    terms = _round(delays, size * along, 2 * c * scale / radius**2 * size * integral, is_per_metre=True)
    return ShortRangeWake(terms, shortest_bunch=scale)


def ringing_delays(omega: float, rate: float, reach: float = _LONGEST_DELAY) -> Reals:
    """Knots for an oscillation that decays at that rate, until it has died away or they are too many."""
    step = _PHASE_STEP / (max(abs(omega), abs(rate)) or 1 / reach)
    end = min(reach, _DECAYED / rate if rate > 0 else inf, step * _MOST_KNOTS)
    return np.linspace(0.0, end, 2 + int(end / step))


def of_resonator(frequency: float, quality: float, shunt: float | None, transverse: float | None) -> ShortRangeWake:
    """With the peak impedances in Ω and in Ω/m, and Q ≥ ½."""
    omega = 2 * pi * frequency
    rate = omega / (2 * quality)
    ringing = sqrt(max(omega**2 - rate**2, 0.0))
    delays = ringing_delays(omega, rate)
    decay = 2 * rate * np.exp(-rate * delays)
    sine = delays * np.sinc(ringing * delays / pi)  # sin(ω̄t)/ω̄
    along = shunt * decay * (np.cos(ringing * delays) - rate * sine) if shunt else None
    across = transverse * omega * decay * sine if transverse else None
    return ShortRangeWake(_round(delays, along, across))
