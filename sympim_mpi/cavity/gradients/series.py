"""Least squares for one Fourier series along z, cut off where it sinks into the samples' noise.

Each wave has its own pattern across the lines of samples. At an end on metal the waves have the wall's
symmetry. At any other end their period reaches beyond the samples, so that nothing rings.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.linalg import cho_solve, cholesky
from scipy.linalg.lapack import dtrtri

from sympim_mpi.cavity.gradients.grid import trapezoid_weights, white_noise

SIGNIFICANT = 8.0  # a wave must explain this many times the power that noise would
OPEN_END_COST = 3  # in waves: where either fits, a wall is the better guess
MAX_WAVES = 2000
MAX_SMOOTH_WAVES = 200
COARSE_STEP = 0.3  # ω Δz / c, above which a cavity's own harmonics reach the shortest waves that the samples show
COARSE_MISFIT = 0.01  # rms, above which a fit on such a grid has taken those harmonics for noise
RIDGE = 1e-12  # waves with an overhang are nearly dependent on the samples

Overhang = tuple[float, float]  # of the half period before and after the samples, over their length
Pattern = Callable[[np.ndarray], np.ndarray]  # wavenumbers -> [line, wave]


@dataclass(frozen=True, eq=False)
class Series:
    """Σ amplitude × cos(k (z − origin)), or sin if `odd`."""

    k: np.ndarray
    amplitudes: np.ndarray
    origin: float
    odd: bool

    def waves(self, z: np.ndarray) -> np.ndarray:
        """The terms of the sum, as [wave, z]."""
        phase = np.outer(self.k, z - self.origin)
        return self.amplitudes[:, None] * (np.sin(phase) if self.odd else np.cos(phase))

    def derivative(self) -> "Series":
        return Series(self.k, self.amplitudes * self.k * (1 if self.odd else -1), self.origin, not self.odd)


class TrialFit(NamedTuple):
    series: Series
    overhang: Overhang
    explained: float  # the part of the sum of squares that the series accounts for
    price: float  # what one degree of freedom must explain
    freedom: float


@dataclass(frozen=True, eq=False)
class SeriesFit:
    z: np.ndarray  # evenly spaced
    samples: np.ndarray  # [line, z]
    pattern: Pattern
    odd: bool
    radius: float  # of the outermost line
    k_max: float
    k0: float  # ω/c
    negligible: float  # a wave that explains less of the sum of squares is not worth having

    def best(self, overhang: Overhang | None) -> TrialFit:
        """The fit with that overhang; with None, the samples decide which ends are open."""
        first = self._solve(overhang or (0.0, 0.0))
        if overhang or (first.price <= self.negligible and first.freedom <= 2 * OPEN_END_COST):
            return first
        # A false wall is felt for several radii, and the further the smoother the field is.
        short = max(0.25, 3 * self.radius / float(np.ptp(self.z)))
        trials = [first]
        for size in (short, 1 + short):
            trials += [self._solve(ends) for ends in ((0.0, size), (size, 0.0), (size, size))]
        price = min(trial.price for trial in trials)
        best = max(trials, key=lambda trial: trial.explained - price * trial.freedom)
        if self.k0 * (self.z[1] - self.z[0]) > COARSE_STEP and best.explained < (1 - COARSE_MISFIT**2) * self._total:
            # Only between walls can all waves be kept safely. With an open end they would swing between the samples.
            return max(best, self._solve((0.0, 0.0), coarse=True), key=lambda trial: trial.explained)
        return best

    @cached_property
    def _total(self) -> float:
        return float(np.sum(self.samples**2 @ trapezoid_weights(self.z)) / (self.z[1] - self.z[0]))

    @cached_property
    def _white_noise(self) -> float:
        return white_noise(self.samples)

    def _wavenumbers(self, overhang: Overhang) -> np.ndarray:
        # A plain transform of the strongest line shows roughly how far the spectrum reaches.
        line = self.samples[np.argmax(np.sum(self.samples**2, axis=1))]
        rough, _ = _cutoff(dct(line, 1, norm="ortho") ** 2, np.ones(len(line)), self.negligible / len(self.samples))
        step = np.pi / np.ptp(self.z)
        stretch = 1 + sum(overhang)
        top = min(self.k_max / step, 5 * rough + 48, len(self.z) - 1 - self.odd)
        # One line has no more to tell than it has samples, and some of that must go to measure the noise.
        most = len(self.z) if len(self.samples) == 1 else MAX_WAVES
        count = min(int(top * stretch) + 1, most, MAX_SMOOTH_WAVES if max(overhang) > 1 else MAX_WAVES)
        return np.arange(int(self.odd), max(count, 2)) * step / stretch

    def _solve(self, overhang: Overhang, coarse: bool = False) -> TrialFit:
        z = self.z
        k = self._wavenumbers(overhang)
        origin = z[0] - overhang[0] * np.ptp(z)
        root = np.sqrt(trapezoid_weights(z) / (z[1] - z[0]))
        along = Series(k, np.ones(len(k)), origin, self.odd).waves(z) * root
        across = self.pattern(k)

        # The design matrix is a column-wise Kronecker product, so its normal matrix is a plain product.
        normal = (along @ along.T) * (across.T @ across)
        norms = np.sqrt(np.diag(normal)) + np.finfo(float).tiny ** 0.25
        normal /= np.outer(norms, norms)
        moments = np.sum((across.T @ (self.samples * root)) * along, axis=1) / norms
        factor = cholesky(normal + RIDGE * np.eye(len(k)), lower=True)
        # Cholesky orthogonalises in order: this is what each wave adds to the longer ones before it,
        inverse = dtrtri(factor, lower=True)[0]
        power = (inverse @ moments) ** 2
        # and this is its share of a degree of freedom, which is small if they nearly span it.
        freedom = np.maximum(1 - RIDGE * np.sum(inverse**2, axis=1), 0.5 / (1 + sum(overhang)))
        count, price = self._coarse_cutoff(power, freedom) if coarse else self._usual_cutoff(power, freedom)
        explained = 0.0
        amplitudes = np.zeros(0)
        if count:
            # Noise must not buy large waves that cancel on the samples and part at an open end.
            ridge = RIDGE + (price - self.negligible) / SIGNIFICANT / power.sum()
            factor = cholesky(normal[:count, :count] + ridge * np.eye(count), lower=True)
            scaled = cho_solve((factor, True), moments[:count])
            explained = float(scaled @ (moments[:count] + ridge * scaled))
            amplitudes = scaled / norms[:count]
            if not any(overhang):
                # Between walls the waves are orthogonal, so those that are only noise can go one by one.
                amplitudes[power[:count] < (price - self.negligible) / 2] = 0
        spent = freedom[:count].sum() + OPEN_END_COST * np.count_nonzero(overhang)
        return TrialFit(Series(k[:count], amplitudes, origin, self.odd), overhang, explained, price, float(spent))

    def _usual_cutoff(self, power: np.ndarray, freedom: np.ndarray) -> tuple[int, float]:
        return _cutoff(power, freedom, max(self.negligible, SIGNIFICANT * self._white_noise))

    def _coarse_cutoff(self, power: np.ndarray, freedom: np.ndarray) -> tuple[int, float]:
        """On a coarse grid, short waves are no sign of noise. Only what no wave explains is: lines that disagree."""
        spare = self.samples.size - len(power)
        noise = (self._total - power.sum()) / spare if spare > len(self.z) / 2 else 0.0
        price = max(self.negligible, SIGNIFICANT * noise)
        return _worthwhile(power, freedom, price), price


def _worthwhile(power: np.ndarray, freedom: np.ndarray, price: float) -> int:
    """The number of waves that explains most beyond its price."""
    return int(np.argmax(np.cumsum(np.append(0.0, power - price * freedom))))


def _cutoff(power: np.ndarray, freedom: np.ndarray, least_price: float) -> tuple[int, float]:
    """How many waves to keep, and the power that a degree of freedom must explain to pay for itself."""

    def noise(start: int, stop: int) -> float:
        return float(power[start:stop].sum() / freedom[start:stop].sum())

    def worth(level: float) -> tuple[int, float]:
        price = max(SIGNIFICANT * level, least_price)
        return _worthwhile(power, freedom, price), price

    floor = noise(2 * len(power) // 3, len(power)) if len(power) > 3 else 0.0
    count, price = worth(floor)
    # A solver's mesh makes noise that is stronger at long waves: measure it again next to the signal.
    for _ in range(4):
        if count < len(power) // 3:
            count, price = worth(min(max(noise(count, 2 * count + 16), floor), 10 * floor))
    return count, price
