"""A loop that holds a mode's voltage, and the gain at which it becomes unstable."""

from dataclasses import dataclass
from math import ceil, floor, inf, pi, sqrt

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals

_SAMPLES = 32  # in the time that the closed loop takes to respond
_LONGEST_LINE = 1024  # samples


@dataclass(frozen=True)
class Feedback:
    """It adds gain × (e + ∫e dt/integral_time), in units of the voltage that this would give on resonance."""

    gain: float
    integral_time: float = inf
    delay: float = 0.0

    def sampling(self, rate: float, detuning: float, slot_time: float) -> tuple[float, float]:
        """The time between samples, and the delay in samples, for a mode with that 1/τ and ω − ω_g.

        The loop stands for a continuous one, so its samples keep step with a train and do not beat against it. No
        delay is shorter than a sample; one too short to matter is taken as a 256th of the loop's response time.
        """
        pace = max((1 + self.gain) * rate, sqrt(self.gain * rate / self.integral_time), abs(detuning))
        delay = max(self.delay, 1 / (8 * _SAMPLES * pace))
        time = min(delay, max(1 / (_SAMPLES * pace), delay / _LONGEST_LINE))
        if slot_time < inf:
            time = slot_time / ceil(slot_time / time) if slot_time > time else slot_time * floor(time / slot_time)
        return time, max(1.0, delay / time)

    def gain_limit(self, rate: float, detuning: float) -> float:
        """The least gain at which τs + 1 − iτ(ω − ω_g) + gain (1 + 1/sT) e^{−s delay} has a root s = iΩ."""
        if not self.delay:
            return inf
        from scipy.optimize import brentq

        def lag(omega: Reals | float, offset: float, level: float = 0.0) -> Reals:
            own = np.arctan((omega - offset) / rate) + np.arctan(1 / (omega * self.integral_time))
            return np.asarray(own + omega * self.delay - level)

        gains = [inf]
        for offset in (detuning, -detuning):  # Ω of either sign
            slowest = 1e-3 * min(rate, 1 / self.delay, 1 / self.integral_time if self.integral_time < inf else inf)
            near = offset + np.linspace(-4 * pi, 4 * pi, 401) / self.delay
            omegas = np.union1d(np.geomspace(slowest, 4 * pi / self.delay, 2001), near[near > slowest])
            # The loop oscillates where its lag is an odd number of half turns.
            bands = np.floor(lag(omegas, offset) / (2 * pi) + 0.5)
            for index in np.flatnonzero(np.diff(bands)):
                level = 2 * pi * (bands[index : index + 2].max() - 0.5)
                omega = brentq(lag, omegas[index], omegas[index + 1], args=(offset, level))
                gains.append(np.hypot(1, (omega - offset) / rate) / np.hypot(1, 1 / (omega * self.integral_time)))
        return float(min(gains))
