"""Every current at which a root is on the imaginary axis: where an eigenvalue of the loop gain is real.

After the likeliest few, bands of frequency are searched in the order of the largest gain that they can hold, until
no band is left that could undercut the lowest current found. So no unstable window of currents is stepped over.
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
from sympim_mpi.studies.threshold.eigenvalues import large_eigenvalues, may_reach
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop, Part

MARGIN = 1.15  # crossings up to this multiple of the lowest are kept, since the search leaves weak resonances out
SEARCH_UNKNOWNS = 96  # of a band, in which a mode has two for each pass
RINGING_RESONANCES = 64  # of a band whose passes can be summed
_LONG_MEMORY = 25  # slots, over which a band's strongest mode must add up wakes for that
_WEAK = 0.01  # of the gain that is looked for; a resonance that can add less is left out
_INTERVALS = 8  # in a band
_TURN = 0.6  # rad, by which an eigenvalue can turn in one interval
_SWELL = 0.25  # relative, by which its size can exceed that at both ends
_FOLLOWED = 0.5  # of the gain that is looked for; a smaller eigenvalue need not be known well
_STRAIGHT = 1e-3  # relative; an interval near a crossing is halved until its paths bend less
_DEEPEST = 10  # or so often
_LIKELIEST = 7  # modes whose bands come first
_FIRST_BATCH, _LARGEST_BATCH = 1, 256  # bands; not tied to the ranks, so that the answer is not


class Crossing(NamedTuple):
    current: float  # A
    frequency: float  # Im s, in 1/s


def find_crossings(loop: BreakupLoop, max_current: float, journal: Journal) -> list[Crossing]:
    """Collective. The crossings that were met, lowest first; they include all within MARGIN of the lowest."""
    found: list[Crossing] = []
    bands = _bands(loop)
    size = _FIRST_BATCH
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
    # A band costs the less, the lower the current that it has to undercut. So those come first in which, to first
    # order, one mode by itself would break the beam up soonest.
    gains = loop.pulls.real / -loop.poles.real * (loop.poles.imag > 0)
    first = [resonance for resonance in np.argsort(-gains, kind="stable")[:_LIKELIEST] if gains[resonance] > 0]
    likeliest = np.array([*map(loop.folded, loop.poles[first].imag + loop.pulls[first].imag / gains[first])])
    # Each entry has the place of the likeliest mode in the band, minus the bound, and the edges.
    waiting = [(0, -np.inf, 0.0, loop.alias / 2)]
    while waiting:
        place, bound, low, high = heapq.heappop(waiting)
        turning = loop.flight + loop.slot + 1 / loop.nearest_pole(low, high)
        middle = (low + high) / 2
        if (high - low) * turning <= _INTERVALS * _TURN or not low < middle < high:
            yield -bound if place == len(first) else np.inf, low, high
        else:
            for half in ((low, middle), (middle, high)):
                place = min(np.flatnonzero((half[0] <= likeliest) & (likeliest < half[1])).tolist(), default=len(first))
                heapq.heappush(waiting, (place, -loop.gain_bound(*half), *half))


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
    matrices = part.loop_gain(frequencies)
    is_large = may_reach(matrices, least_gain * (1 - _SWELL))
    intervals = np.flatnonzero(is_large[:-1] | is_large[1:])
    ends = np.union1d(intervals, intervals + 1)
    gains = dict(zip(ends, large_eigenvalues(matrices[ends], _FOLLOWED * least_gain), strict=True)) if len(ends) else {}
    for first in intervals:
        left, right = ((frequencies[end], gains[end]) for end in (first, first + 1))
        yield from _between(part, left, right, least_gain, 0)


def _between(
    part: Part, left: tuple[float, Amplitudes], right: tuple[float, Amplitudes], least_gain: float, depth: int
) -> Iterator[Crossing]:
    """The crossings between two frequencies, each of which is given with its eigenvalues."""
    low, first = left
    high, last = right
    # An eigenvalue that is small at both ends, or points far away from the positive axis, cannot cross between them.
    both = np.concatenate([first, last])
    turn = 2 * _TURN / 2**depth
    if not ((np.abs(both) >= least_gain * (1 - _SWELL)) & (np.abs(np.angle(both)) < turn + _TURN)).any():
        return
    middle = (low + high) / 2
    gains = _matched(
        first, large_eigenvalues(part.loop_gain(np.array([middle])), _FOLLOWED * least_gain)[0], least_gain
    )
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
