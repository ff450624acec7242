"""The linear system of beam and modes, for deviations that grow like exp(st).

Its unknowns are the amplitudes that a bunch meets on each pass. They obey

    a = E(s) (1 + I W(s)) a

W is what a bunch leaves in each resonance, per ampere of mean current I, for the amplitudes that it has met on its
way there. E is the free motion of a resonance from one passage to the next, whichever bunch makes it.
A fill pattern with P slots splits each resonance into P harmonics, which W mixes and E does not.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from math import gcd, log, pi

import numpy as np
from numpy.typing import NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.lattice.machine import Machine
from sympim_mpi.studies.threshold.response import Response, exponents, moving_modes

Whole = NDArray[np.int_]
_VALUES_AT_ONCE = 2**21
_MOST_PARTNERS = 2048


def shortest_pattern(pattern: tuple[float, ...]) -> tuple[Reals, int]:
    """One period, with a mean of 1, on the coarsest slots that hold it; and their spacing."""
    shares = np.array(pattern)
    shares = np.roll(shares, -np.flatnonzero(shares)[0])
    period = next(n for n in range(1, len(shares) + 1) if not len(shares) % n and (np.roll(shares, n) == shares).all())
    spacing = gcd(period, *np.flatnonzero(shares[:period]).tolist())
    shares = shares[:period:spacing]
    return shares / shares.mean(), spacing


class BreakupLoop:
    """All resonances of all cavities. Rates and frequencies are in 1/s."""

    def __init__(self, machine: Machine, responses: list[Response], weights: Reals) -> None:
        self.machine, self.responses, self.weights = machine, responses, weights
        self.pattern, spacing = shortest_pattern(machine.slots.pattern)
        self.slot = spacing / machine.physics.clock.slot_frequency
        self.charge = np.sign(machine.physics.species.charge) * self.slot  # of a mean bunch, per ampere
        self.harmonics = np.fft.fft(self.pattern) / len(self.pattern)
        self.alias = 2 * pi / (self.slot * len(self.pattern))  # s + i alias is the same root as s

        stations = machine.route.stations
        moving = [moving_modes(station) for station in stations]
        own = [exponents(station)[modes] for station, modes in zip(stations, moving, strict=True)]
        self.poles = np.concatenate([np.append(each, each.conj()) for each in own])
        self.mode = np.concatenate([np.tile(modes, 2) for modes in moving])
        self.cavity = np.repeat(np.arange(len(stations)), [2 * len(modes) for modes in moving])
        first = np.searchsorted(self.cavity, np.arange(len(stations) + 1))
        self.mirror = np.concatenate([np.roll(np.arange(*ends), (ends[1] - ends[0]) // 2) for ends in pairwise(first)])

        # The number of each passage, by cavity and pass. Where a cavity has fewer passes, its last one fills the row.
        numbers: list[list[int]] = [[] for _ in stations]
        for number, response in enumerate(responses):
            numbers[response.station.number].append(number)
        self.counts, self.passes = np.array([len(own) for own in numbers]), max(map(len, numbers))
        self.order = np.array([own + own[-1:] * (self.passes - len(own)) for own in numbers])
        self._wakes, self._kicks = np.zeros((2, len(self.poles), self.passes, len(weights), 6), complex)
        for cavity, own_numbers in enumerate(numbers):
            for lap, number in enumerate(own_numbers):
                self._wakes[first[cavity] : first[cavity + 1], lap] = responses[number].wake.transpose(1, 0, 2)
                self._kicks[first[cavity] : first[cavity + 1], lap] = responses[number].kick.transpose(2, 0, 1)

        self.times = np.array([response.visit.centre_time for response in responses])[self.order]  # [cavity, pass]
        # The longest way round the loop. With one pass it closes within each cavity.
        self.flight = float(np.ptp(self.times)) * (self.passes > 1)
        phases = self.times % self.slot
        order = np.argsort(phases, axis=1, kind="stable")
        self.previous = np.take_along_axis(np.roll(order, 1, axis=1), np.argsort(order, axis=1), axis=1)
        # [cavity, pass, other pass]: 1 if within a slot the other comes no later.
        self.within_slot = 1.0 * (np.argsort(order, axis=1)[:, None] <= np.argsort(order, axis=1)[:, :, None])
        self.gaps = phases - np.take_along_axis(phases, self.previous, axis=1)
        self.gaps[np.arange(len(stations)), order[:, 0]] += self.slot
        # By how many slots the bunch that made the previous passage is older.
        self.older = np.rint(
            (self.gaps - self.times + np.take_along_axis(self.times, self.previous, axis=1)) / self.slot
        )
        self._part = lru_cache(4)(lambda key: Part.of(self, *np.frombuffer(key, int).reshape(2, -1)))

    def coupling(self, rows: Whole, columns: Whole, weights: Reals | None = None) -> Amplitudes:
        """W without its delays, as [row, pass, column, pass]; the weights are the bunch's by default."""
        wakes = self._wakes[rows] * (self.charge * (self.weights if weights is None else weights))[:, None]
        size = wakes.shape[2] * 6
        products = wakes.reshape(-1, size) @ self._kicks[columns].reshape(-1, size).T
        # A kick acts on later passages, and by half on its own. With one pass, what acts downstream changes no root.
        later = self.order[self.cavity[rows]].reshape(-1, 1) - self.order[self.cavity[columns]].ravel()
        products *= np.where(later == 0, 0.5, (later > 0) & (self.passes > 1))
        result: Amplitudes = products.reshape(len(rows), self.passes, len(columns), self.passes)
        return result

    @cached_property
    def strengths(self) -> Reals:
        """For each resonance, its largest coupling to or from any other."""
        everything = np.arange(len(self.poles))
        groups = [everything] if self.passes > 1 else np.split(everything, np.flatnonzero(np.diff(self.cavity)) + 1)
        strengths = np.zeros(len(everything))
        for group in (own for own in groups if len(own)):
            # In a very long linac, resonances spread all along it stand for the others, with a margin.
            stride = 1 + 2 * (
                len(group) * self.passes // (2 * _MOST_PARTNERS)
            )  # odd, so that it meets all kinds of mode
            partners, margin = group[::stride], 1.0 if stride == 1 else 2.0
            for block in np.array_split(group, 1 + len(group) * len(partners) * self.passes**2 // _VALUES_AT_ONCE):
                sizes = [
                    np.abs(self.coupling(*pair)).sum(axis=(1, 3)) for pair in ((block, partners), (partners, block))
                ]
                strengths[block] = margin * np.maximum(sizes[0].max(axis=1), sizes[1].max(axis=0))
        return strengths

    @cached_property
    def pulls(self) -> Amplitudes:
        """To first order, by how much one ampere moves each pole, in 1/s."""
        cavities = self.cavity
        later = self.order[cavities][:, :, None] - self.order[cavities][:, None]
        apart = (self.times[cavities][:, :, None] - self.times[cavities][:, None]) * (later > 0)
        own = np.einsum("ilpz,ikpz,p->ilk", self._wakes, self._kicks, self.charge * self.weights)
        pulls: Amplitudes = (own * np.heaviside(later, 0.5) * np.exp(-1j * self.poles.imag[:, None, None] * apart)).sum(
            axis=(1, 2)
        )
        return pulls / self.slot

    def folded(self, frequency: float) -> float:
        """The lowest positive frequency that the bunches cannot tell from it."""
        return abs((frequency + self.alias / 2) % self.alias - self.alias / 2)

    def _detunings(self, low: float, high: float) -> Reals:
        """How far each resonance's nearest alias is from that band of frequencies."""
        apart = (self.poles.imag - (low + high - self.alias) / 2) % self.alias - self.alias / 2
        return np.maximum(np.abs(apart) - (high - low) / 2, 0.0)

    def nearest_pole(self, low: float, high: float) -> float:
        """Its distance from that band, among the resonances that couple to the beam."""
        distances = np.hypot(self.poles.real, self._detunings(low, high))
        return float(distances[self.strengths > 0].min(initial=np.inf))

    def gain_bound(self, low: float, high: float) -> float:
        """No eigenvalue of the loop gain in that band is larger, in 1/A."""
        resonances = 1 / np.abs(np.expm1((self.poles.real + 1j * self._detunings(low, high)) * self.slot))
        period = len(self.pattern)
        # The fullest bunch in every slot, or else the sum over all harmonics.
        most = np.minimum(self.pattern.max() * resonances, resonances + period * log(period))
        return float(self.strengths @ most)

    def rank(self, low: float, high: float, most: int, spectrum: Reals | None = None) -> tuple[Whole, Whole, Reals]:
        """The `most` resonances and harmonics that can add most gain in that band, and those gains, in order.

        `spectrum` says how strongly the beam drives each harmonic, if that is known.
        """
        period = len(self.pattern)
        count = min(period, most)
        apart = (self.poles.imag[:, None] - (low + high) / 2) / self.alias
        harmonics = (np.rint(apart).astype(int) + np.arange(count) - count // 2) % period
        if spectrum is not None:
            driven = np.argsort(-spectrum, kind="stable")[:count]
            harmonics = np.sort(np.hstack([harmonics, np.tile(driven, (len(apart), 1))]))
        offsets = (apart - harmonics + period / 2) % period - period / 2
        detunings = np.maximum(np.abs(offsets) * self.alias - (high - low) / 2, 0.0)
        dampings = np.abs(np.expm1((self.poles.real[:, None] + 1j * detunings) * self.slot))
        gains = self.strengths[:, None] / dampings * (1.0 if spectrum is None else spectrum[harmonics])
        gains[:, 1:][np.diff(harmonics) == 0] = -1.0  # listed twice
        best = np.argsort(-gains, axis=None, kind="stable")[:most]
        return best // gains.shape[1], harmonics.ravel()[best], gains.ravel()[best]

    def part(self, resonances: Whole, harmonics: Whole) -> "Part":
        return self._part(np.array([resonances, harmonics], int).tobytes())


@dataclass
class Part:
    """The system with only some resonances and harmonics. Unknowns run through the passes of each in turn."""

    loop: BreakupLoop
    resonances: Whole
    harmonics: Whole
    coupling: Amplitudes  # W without its delays
    times: Reals  # of each unknown's passage
    gaps: Reals  # since the passage before it
    previous: Whole  # the unknown of that passage
    turns: Amplitudes  # the logarithm of E's entries at s = 0
    is_ringing: bool = False  # whether its modes remember so many bunches that `loop_gain` may sum over the passes

    @classmethod
    def of(cls, loop: BreakupLoop, resonances: Whole, harmonics: Whole, weights: Reals | None = None) -> "Part":
        cavities, passes, period = loop.cavity[resonances], loop.passes, len(loop.pattern)
        coupling = loop.coupling(resonances, resonances, weights)
        coupling *= loop.harmonics[harmonics[:, None] - harmonics][:, None, :, None]
        gaps, size = loop.gaps[cavities], len(resonances) * passes
        shifts = harmonics[:, None] * loop.older[cavities] % period / period
        previous = loop.previous[cavities] + passes * np.arange(len(resonances))[:, None]
        turns = loop.poles[resonances, None] * gaps - 2j * pi * shifts
        return cls(
            loop, resonances, harmonics, coupling.reshape(size, size), loop.times[cavities].ravel(),
            gaps.ravel(), previous.ravel(), turns.ravel(),
        )  # fmt: skip

    def _delays(self, s: complex | Amplitudes) -> Amplitudes:
        """W(s) is the coupling with each row multiplied by its factor, and each column divided by its own."""
        return np.exp(-np.multiply.outer(s, self._from_middle))

    def wake(self, s: complex, right: Amplitudes) -> Amplitudes:
        """W(s) times a vector."""
        delays = self._delays(s)
        return delays * (self.coupling @ (right / delays))

    def gain(self, s: complex | Amplitudes) -> Amplitudes:
        """E(s) W(s), for one s or for each of several."""
        delays = self._delays(s)
        gain = self.coupling[self.previous] * (1 / delays)[..., None, :]
        gain *= (self._flow(s) * delays[..., self.previous])[..., None]
        return gain

    def _flow(self, s: complex | Amplitudes) -> Amplitudes:
        """The one entry in each row of E(s), whose column is `previous`."""
        return np.exp(self.turns - np.multiply.outer(s, self.gaps))

    def loop_gain(self, frequencies: Reals) -> Amplitudes:
        """(1 − E)⁻¹ E W at each frequency. Where an eigenvalue is real and positive, it is 1/I."""
        s = np.asarray(1j * frequencies, complex)
        return self._summed_over_passes(s) if self.is_ringing else self._pass_by_pass(s)

    def _pass_by_pass(self, s: Amplitudes) -> Amplitudes:
        unit, shape = np.eye(self.loop.passes), (len(s), len(self.resonances), self.loop.passes, -1)
        # E joins only the passes of one resonance.
        flows = (self._flow(s)[:, :, None] * unit[self.previous % len(unit)]).reshape(shape)
        gains = self.gain(s)
        result: Amplitudes = (np.linalg.inv(unit - flows) @ gains.reshape(shape)).reshape(gains.shape)
        return result

    def _summed_over_passes(self, s: Amplitudes) -> Amplitudes:
        """With one unknown for each resonance, as if it met every pass's wake on average half a slot later.

        That is exact for one pass. Otherwise it is off by about one bunch's wake in the many that a mode remembers.
        """
        loop, count = self.loop, len(self.resonances)
        steps = (self.turns[:, None] - self.gaps[:, None] * s).reshape(count, loop.passes, -1)
        is_before = loop.within_slot[loop.cavity[self.resonances]]
        delays = self._from_middle.reshape(count, loop.passes, 1)
        carried = np.exp(is_before @ steps + delays * s)  # [resonance, pass, frequency]
        memory = 1 / np.expm1(-steps.sum(axis=1)) + (loop.passes - 1) / (2 * loop.passes)
        driven = carried.transpose(0, 2, 1) @ self._by_column  # [column's resonance, frequency, row's pass and row]
        driven *= (memory[:, None] / carried).T.reshape(len(s), -1)
        result: Amplitudes = driven.reshape(count, len(s), loop.passes, count).sum(axis=2).transpose(1, 2, 0)
        return result

    @cached_property
    def _from_middle(self) -> Reals:
        return (self.times - self.times.mean()) * (self.loop.passes > 1)

    @cached_property
    def _by_column(self) -> Amplitudes:
        count, passes = len(self.resonances), self.loop.passes
        return self.coupling.reshape(count, passes, count, passes).transpose(2, 3, 1, 0).reshape(count, passes, -1)

    @cached_property
    def _lags(self) -> Reals:
        """The delay in each entry of E W."""
        lags: Reals = (self.gaps + self._from_middle[self.previous])[:, None] - self._from_middle
        return lags

    def linearise(self, s: complex, current: float) -> tuple[Amplitudes, Amplitudes, Amplitudes]:
        """T = 1 − E (1 + I W), which is singular at a root; its derivative by s; and E W, which is −∂T/∂I."""
        gain, flow, rows = self.gain(s), self._flow(s), np.arange(len(self.times))
        matrix, by_s = gain * -current, gain * (current * self._lags)
        matrix[rows, rows] += 1
        matrix[rows, self.previous] -= flow
        by_s[rows, self.previous] += self.gaps * flow
        return matrix, by_s, gain
