"""Every current at which a root is on the imaginary axis: where an eigenvalue of the loop gain is real.

Bands of frequency are searched in the order of the largest gain that they can hold, until no band is left
that could undercut the lowest current found. So no unstable window of currents is stepped over.
"""

import heapq
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.studies.journal import Journal
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop, Part

MARGIN = 1.15  # crossings up to this multiple of the lowest are kept, since the search leaves weak resonances out
SEARCH_UNKNOWNS = 96  # of a band, in which a mode has two for each pass
RINGING_RESONANCES = 64  # of a band whose passes can be summed
_LONG_MEMORY = 25  # slots, over which a band's strongest mode must add up wakes for that
_WEAK = 0.01  # of the gain that is looked for; a resonance that can add less is left out
_INTERVALS = 8  # in a band
_TURN = 0.6  # rad, by which an eigenvalue can turn in one interval
_SWELL = 0.25  # relative, by which its size can exceed that at both ends
_STRAIGHT, _DEEPEST = 1e-3, 10  # an interval near a crossing is halved until its paths bend less, or so often
_FIRST_BATCH, _LARGEST_BATCH = 4, 256  # bands; not tied to the ranks, so that the answer is not


class Crossing(NamedTuple):
    current: float  # A
    frequency: float  # Im s, in 1/s


def find_crossings(loop: BreakupLoop, max_current: float, journal: Journal) -> list[Crossing]:
    """Collective. The crossings that were met, lowest first; they include all within MARGIN of the lowest."""
    found: list[Crossing] = []
    bands, size = _bands(loop), _FIRST_BATCH
    while True:
        least_gain = 1 / (MARGIN * min([max_current, *(crossing.current for crossing in found)]))
        batch = list(takewhile(lambda band: band[0] >= least_gain, islice(bands, size)))  # noqa: B023
        for result in journal.share(partial(_search_band, loop, least_gain), batch):
            found += [Crossing(*pair) for pair in result.reshape(-1, 2).tolist()]
        if len(batch) < size:
            return sorted(found)
        size = min(2 * size, _LARGEST_BATCH)


def _bands(loop: BreakupLoop) -> Iterator[tuple[float, float, float]]:
    """A bound on the gain, and the band's edges. Negative frequencies mirror the positive ones."""
    waiting = [(-np.inf, 0.0, loop.alias / 2)]
    while waiting:
        bound, low, high = heapq.heappop(waiting)
        turning = loop.flight + loop.slot + 1 / loop.nearest_pole(low, high)
        middle = (low + high) / 2
        if (high - low) * turning <= _INTERVALS * _TURN or not low < middle < high:
            yield -bound, low, high
        else:
            for half in ((low, middle), (middle, high)):
                heapq.heappush(waiting, (-loop.gain_bound(*half), *half))


def strong_part(loop: BreakupLoop, low: float, high: float, gain: float, most: int = 0) -> Part:
    """The resonances that matter in that band beside such a gain: at `most` so many, or as SEARCH_UNKNOWNS allows."""
    resonances, harmonics, gains = loop.rank(low, high, most or max(2, SEARCH_UNKNOWNS // loop.passes))
    count = max(1, np.count_nonzero(gains > _WEAK * gain))
    order = np.lexsort((harmonics[:count], resonances[:count]))  # so that neighbouring bands find the same part
    return loop.part(resonances[order], harmonics[order])


def _search_band(loop: BreakupLoop, least_gain: float, band: tuple[float, float, float]) -> Reals:
    _, low, high = band
    # Bands overlap: each leaves out other resonances, which moves a crossing, and one may lie at Im s = 0.
    beyond = 0.43 * (high - low) / _INTERVALS
    low, high = low - beyond, high + beyond
    resonances, _, gains = loop.rank(low, high, RINGING_RESONANCES)
    is_ringing = gains[0] > _LONG_MEMORY * loop.strengths[resonances[0]]
    is_ringing &= (loop.poles[resonances[gains > _WEAK * least_gain]].real * loop.slot > -1).all()
    part = strong_part(loop, low, high, least_gain, RINGING_RESONANCES * (is_ringing and loop.passes > 1))
    part.is_ringing = is_ringing or loop.passes == 1
    return np.array([*crossings_among(part, np.linspace(low, high, _INTERVALS + 1), least_gain)])


def crossings_among(part: Part, frequencies: Reals, least_gain: float) -> Iterator[Crossing]:
    """Those with at least that gain, between frequencies that are near enough for the eigenvalues to be followed."""
    gains = part.gains(frequencies, least_gain * (1 - _SWELL))
    for ends in pairwise(range(len(frequencies))):
        if np.abs(gains[list(ends)]).max() >= least_gain * (1 - _SWELL):
            for end in (own for own in ends if not gains[own].any()):
                gains[end] = part.gains(frequencies[[end]])[0]
            left, right = ((frequencies[end], gains[end]) for end in ends)
            yield from _between(part, left, right, least_gain, 0)


def _between(
    part: Part, left: tuple[float, Amplitudes], right: tuple[float, Amplitudes], least_gain: float, depth: int
) -> Iterator[Crossing]:
    (low, first), (high, last) = left, right
    # An eigenvalue that is small at both ends, or points far away from the positive axis, cannot cross between them.
    both, turn = np.concatenate([first, last]), 2 * _TURN / 2**depth
    if not ((np.abs(both) >= least_gain * (1 - _SWELL)) & (np.abs(np.angle(both)) < turn + _TURN)).any():
        return
    middle = (low + high) / 2
    gains = _matched(first, part.gains(np.array([middle]))[0], least_gain)
    paths = np.array([first, gains, _matched(2 * gains - first, last, least_gain)])
    bend = np.abs(paths[1] - (paths[0] + paths[2]) / 2)
    near = (
        (paths.real.max(axis=0) + bend > least_gain)
        & (paths.imag.min(axis=0) <= bend)
        & (paths.imag.max(axis=0) >= -bend)
    )
    if depth < _DEEPEST and (bend > _STRAIGHT * np.abs(gains))[near].any():
        yield from _between(part, left, (middle, gains), least_gain, depth + 1)
        yield from _between(part, (middle, gains), right, least_gain, depth + 1)
        return
    for start, (before, after) in zip((low, middle), pairwise(paths[:, near]), strict=True):
        for one, other in zip(before, after, strict=True):
            if (one.imag < 0) != (other.imag < 0):
                share = one.imag / (one.imag - other.imag)
                if (gain := (one + share * (other - one)).real) > least_gain:
                    yield Crossing(1 / gain, start + share * (middle - low))


def _matched(expected: Amplitudes, gains: Amplitudes, least_gain: float) -> Amplitudes:
    """The gains, in the order in which they are nearest to those expected."""
    scale = np.abs(expected[:, None]) + np.abs(gains) + least_gain
    return gains[linear_sum_assignment((np.abs(expected[:, None] - gains) / scale) ** 2)[1]]
