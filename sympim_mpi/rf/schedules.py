"""What a generator and a detuning follow in time, cut into pieces within which they are held constant."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf, pi
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.kernel.records import records
from sympim_mpi.kernel.rf.layout import PIECE

# The pieces in a change as large as a table's largest value, in a radian of its phase, or in a sine's period.
_STAIRS = 1024
_MOST_STAIRS = 1_000_000  # beyond one for each row of a table


class Schedule(NamedTuple):
    """Pieces in order of time. The first has no beginning. The last has no end, unless the schedule repeats."""

    pieces: NDArray[Any]  # of PIECE
    period: float = 0.0


def constant(value: complex = 0.0) -> Schedule:
    return Schedule(records(PIECE, end=inf, on=1, value=value))


def _stairs(times: Reals, changes: Reals) -> Reals:
    """The times, with more between them where there is much change."""
    wanted = _STAIRS * changes
    counts = np.maximum(1, np.ceil(wanted * min(1.0, _MOST_STAIRS / max(wanted.sum(), 1.0)))).astype(int)
    positions = np.concatenate([[0], counts.cumsum()])
    return np.asarray(np.interp(np.arange(positions[-1] + 1), positions, times), float)


def _relative_changes(values: Reals) -> Reals:
    return np.asarray(np.abs(np.diff(values)) / (np.abs(values).max() or 1.0), float)


@dataclass(frozen=True)
class PulseShape:
    """A generator's relative amplitude and added phase. It is off before the first time and after the last."""

    times: Sequence[float]
    amplitudes: Sequence[float]
    phases: Sequence[float]  # rad
    held: bool = False  # whether a row holds until the next, instead of a straight line between them
    period: float = 0.0

    @classmethod
    def switched(cls, start: float, stop: float = inf, period: float = 0.0) -> Self:
        return cls((start, stop), (1.0, 1.0), (0.0, 0.0), True, period)

    def at(self, times: Reals) -> tuple[Reals, Reals]:
        """The amplitudes and the phases. They are not a number while the generator is off."""
        times = times % self.period if self.period else times
        is_on = (self.times[0] <= times) & (times < self.times[-1])
        if self.held:
            rows = np.searchsorted(self.times, times, side="right") - 1
            amplitudes, phases = (np.array(column)[rows] for column in (self.amplitudes, self.phases))
        else:
            amplitudes, phases = (np.interp(times, self.times, column) for column in (self.amplitudes, self.phases))
        return np.where(is_on, amplitudes, np.nan), np.where(is_on, phases, np.nan)

    def schedule(self) -> Schedule:
        """With the pulse's shape as the set point, and its mean over each piece as the value."""
        times, amplitudes, phases = (np.array(row, float) for row in (self.times, self.amplitudes, self.phases))
        if self.held:
            edges = times
            ends = (amplitudes * np.exp(1j * phases))[:-1]
            means = ends
            slopes = 0 * ends
        else:
            edges = _stairs(times, np.maximum(_relative_changes(amplitudes), np.abs(np.diff(phases))))
            shape = np.interp(edges, times, amplitudes) * np.exp(1j * np.interp(edges, times, phases))
            spans = np.diff(edges)
            ends = shape[1:]
            means = (shape[1:] + shape[:-1]) / 2
            slopes = np.divide(np.diff(shape), spans, out=0 * ends, where=spans > 0)
        pieces = records(PIECE, len(ends), end=edges[1:], on=1, value=means, set_point=ends, slope=slopes)
        before = records(PIECE, end=edges[0])
        after = records(PIECE, int(not self.period), end=inf)
        return Schedule(np.concatenate([before, pieces, after]), self.period)


def sine_detuning(amplitude: float, frequency: float, phase: float) -> Schedule:
    """amplitude × sin(2πft + phase) in Hz. Each piece holds its mean, so the phase that it adds up to is exact."""
    turns = np.arange(1, _STAIRS + 1) / _STAIRS
    means = amplitude * np.sinc(1 / _STAIRS) * np.sin(2 * pi * (turns - 0.5 / _STAIRS) + phase)
    return Schedule(records(PIECE, _STAIRS, end=turns / frequency, value=2 * pi * means), 1 / frequency)


def tabulated_detuning(times: ArrayLike, detunings: ArrayLike, period: float = 0.0) -> Schedule:
    """Straight lines between detunings in Hz. The first holds before the table, and the last after it."""
    times = np.array(times, float)
    detunings = np.array(detunings, float)
    edges = _stairs(times, _relative_changes(detunings))
    means = [detunings[0], *np.interp((edges[1:] + edges[:-1]) / 2, times, detunings), detunings[-1]]
    return Schedule(records(PIECE, len(means), end=[*edges, period or inf], value=2 * pi * np.array(means)), period)


def windows(parts: Iterable[tuple[float, float, complex]], period: float = 0.0) -> Schedule:
    """The sum of values that each hold from a start to a stop. With a period, they all lie within it."""
    starts, stops, values = (np.array(column) for column in zip(*parts, strict=True))
    edges, places = np.unique([*starts, *stops], return_inverse=True)
    changes = np.zeros(len(edges), complex)
    np.add.at(changes, places, [*values, *-values])
    levels = [0.0, *changes.cumsum()[:-1], 0.0]
    return Schedule(records(PIECE, len(levels), end=[*edges, period or inf], value=levels), period)
