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
from sympim_mpi.studies.threshold.response import exponents, responses
from sympim_mpi.studies.threshold.sample import Sample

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

    def __init__(self, machine: Machine, sample: Sample) -> None:
        self.machine = machine
        self.responses = list(responses(machine, sample.points))
        self.weights = sample.weights
        self.pattern, spacing = shortest_pattern(machine.slots.pattern)
        self.slot = spacing / machine.physics.clock.slot_frequency
        self.charge = np.sign(machine.physics.species.charge) * self.slot  # of a mean bunch, per ampere
        self.harmonics = np.fft.fft(self.pattern) / len(self.pattern)
        self.alias = 2 * pi / (self.slot * len(self.pattern))  # s + i alias is the same root as s
        self._list_resonances()
        self._list_passages()
        self._order_within_a_slot()
        self._part = lru_cache(4)(lambda key: Part.of(self, *np.frombuffer(key, int).reshape(2, -1)))

    def _list_resonances(self) -> None:
        """Cavity by cavity, the moving modes and then their conjugates."""
        stations = self.machine.route.stations
        poles = [exponents(station)[station.moving_modes] for station in stations]
        self.poles = np.concatenate([np.append(upper, upper.conj()) for upper in poles])
        self.mode = np.concatenate([np.tile(station.moving_modes, 2) for station in stations])
        self.cavity = np.repeat(np.arange(len(stations)), [2 * len(upper) for upper in poles])
        self._firsts = np.searchsorted(self.cavity, np.arange(len(stations) + 1))
        self.mirror = np.concatenate(  # the conjugate of each
            [np.roll(np.arange(first, last), (last - first) // 2) for first, last in pairwise(self._firsts)]
        )
        self.first_resonance = np.minimum(np.arange(len(self.poles)), self.mirror)  # which stands for its mode

    def _list_passages(self) -> None:
        by_cavity: list[list[int]] = [[] for _ in self.machine.route.stations]
        for number, response in enumerate(self.responses):
            by_cavity[response.station.number].append(number)
        self.counts = np.array([len(numbers) for numbers in by_cavity])  # of each cavity's passes
        self.passes = int(self.counts.max())
        # The number of each passage, by cavity and pass. Where a cavity has fewer passes, its last one fills the row.
        self.order = np.array([numbers + numbers[-1:] * (self.passes - len(numbers)) for numbers in by_cavity])
        self._wakes, self._kicks = np.zeros((2, len(self.poles), self.passes, len(self.weights), 6), complex)
        for numbers, (first, last) in zip(by_cavity, pairwise(self._firsts), strict=True):
            for lap, number in enumerate(numbers):
                self._wakes[first:last, lap] = self.responses[number].wake.transpose(1, 0, 2)
                self._kicks[first:last, lap] = self.responses[number].kick.transpose(2, 0, 1)
        self.times = np.array([response.visit.centre_time for response in self.responses])[self.order]
        # The longest way round the loop. With one pass it closes within each cavity.
        self.flight = float(np.ptp(self.times)) * (self.passes > 1)

    def _order_within_a_slot(self) -> None:
        """In each slot, a cavity sees one bunch of each pass. The arrays are [cavity, pass]."""
        phases = self.times % self.slot
        order = np.argsort(phases, axis=1, kind="stable")
        places = np.argsort(order, axis=1)
        self.previous = np.take_along_axis(np.roll(order, 1, axis=1), places, axis=1)  # the pass that it saw last
        self.within_slot = 1.0 * (places[:, None] <= places[:, :, None])  # by other pass too: 1 if that is no later
        self.gaps = phases - np.take_along_axis(phases, self.previous, axis=1)  # s since that one
        self.gaps[np.arange(len(order)), order[:, 0]] += self.slot
        # By how many slots the bunch that made the previous passage is older.
        previous_times = np.take_along_axis(self.times, self.previous, axis=1)
        self.older = np.rint((self.gaps - self.times + previous_times) / self.slot)

    def coupling(self, rows: Whole, columns: Whole, weights: Reals | None = None) -> Amplitudes:
        """W without its delays, as [row, pass, column, pass]; the weights are the bunch's by default."""
        weights = self.weights if weights is None else weights
        particles = slice(None) if weights.all() else np.flatnonzero(weights)
        wakes = self._wakes[rows][:, :, particles] * (self.charge * weights[particles])[:, None]
        size = wakes.shape[2] * 6
        products = wakes.reshape(-1, size) @ self._kicks[columns][:, :, particles].reshape(-1, size).T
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
        for group in filter(len, groups):
            # In a very long linac, resonances spread all along it stand for the others, with a margin. The stride
            # is odd, so that it meets all kinds of mode.
            stride = 1 + 2 * (len(group) * self.passes // (2 * _MOST_PARTNERS))
            partners = group[::stride]
            margin = 1.0 if stride == 1 else 2.0
            for block in np.array_split(group, 1 + len(group) * len(partners) * self.passes**2 // _VALUES_AT_ONCE):
                received = np.abs(self.coupling(block, partners)).sum(axis=(1, 3))
                given = np.abs(self.coupling(partners, block)).sum(axis=(1, 3))
                strengths[block] = margin * np.maximum(received.max(axis=1), given.max(axis=0))
        return strengths

    @cached_property
    def pulls(self) -> Amplitudes:
        """To first order, by how much one ampere moves each pole, in 1/s."""
        cavities = self.cavity
        later = self.order[cavities][:, :, None] - self.order[cavities][:, None]
        apart = (self.times[cavities][:, :, None] - self.times[cavities][:, None]) * (later > 0)
        couplings = np.einsum("ilpz,ikpz,p->ilk", self._wakes, self._kicks, self.charge * self.weights)
        phasors = np.exp(-1j * self.poles.imag[:, None, None] * apart)
        pulls: Amplitudes = (couplings * np.heaviside(later, 0.5) * phasors).sum(axis=(1, 2))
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
        cavities = loop.cavity[resonances]
        passes = loop.passes
        period = len(loop.pattern)
        coupling = loop.coupling(resonances, resonances, weights)
        coupling *= loop.harmonics[harmonics[:, None] - harmonics][:, None, :, None]
        gaps = loop.gaps[cavities]
        size = len(resonances) * passes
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
        unit = np.eye(self.loop.passes)
        shape = len(s), len(self.resonances), self.loop.passes, -1
        # E joins only the passes of one resonance.
        flows = (self._flow(s)[:, :, None] * unit[self.previous % len(unit)]).reshape(shape)
        gains = self.gain(s)
        result: Amplitudes = (np.linalg.inv(unit - flows) @ gains.reshape(shape)).reshape(gains.shape)
        return result

    def _summed_over_passes(self, s: Amplitudes) -> Amplitudes:
        """With one unknown for each resonance, as if it met every pass's wake on average half a slot later.

        That is exact for one pass. Otherwise it is off by about one bunch's wake in the many that a mode remembers.
        """
        loop = self.loop
        count = len(self.resonances)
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
        gain = self.gain(s)
        flow = self._flow(s)
        rows = np.arange(len(self.times))
        matrix = gain * -current
        by_s = gain * (current * self._lags)
        matrix[rows, rows] += 1
        matrix[rows, self.previous] -= flow
        by_s[rows, self.previous] += self.gaps * flow
        return matrix, by_s, gain
