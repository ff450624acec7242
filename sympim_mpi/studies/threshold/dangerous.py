"""The threshold that each of the most dangerous modes would have by itself."""

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.studies.threshold.crossings import crossings_among
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop

MOST_TRIED = 40
_HARMONICS = 4  # of a fill pattern, for each of the mode's two resonances
_NODES = np.tan(np.linspace(-1.5, 1.5, 15))  # in half widths of the resonance


def likeliest(loop: BreakupLoop, highest: float) -> list[int]:
    """The first resonances of the modes whose own wake could break the beam up below that current."""
    upper = np.flatnonzero(loop.poles.imag > 0)
    pairs = np.column_stack([upper, loop.mirror[upper]])
    couplings = np.array([np.abs(loop.coupling(pair, pair)).sum() / 2 for pair in pairs])
    bounds = couplings * loop.pattern.max() / -np.expm1(loop.poles[upper].real * loop.slot)
    return [int(upper[n]) for n in np.argsort(-bounds, kind="stable")[:MOST_TRIED] if bounds[n] * highest > 1]


def threshold_alone(loop: BreakupLoop, highest: float, resonance: int) -> Reals:
    """The lowest current up to `highest` at which that mode breaks the beam up with no other; or none."""
    pole = loop.poles[resonance]
    period = len(loop.pattern)
    count = min(period, _HARMONICS)
    nearest = np.rint((loop.poles[[resonance, loop.mirror[resonance]]].imag - pole.imag) / loop.alias).astype(int)
    harmonics = (nearest[:, None] + np.arange(count) - count // 2) % period
    part = loop.part(np.repeat([resonance, loop.mirror[resonance]], count), harmonics.ravel())
    part.is_ringing = False
    # Where the return takes longer than the decay, the delay's ripple sets the scale, and its first turns matter.
    scale = min(-pole.real, 1 / loop.flight if loop.flight else np.inf, loop.alias / 28)
    offsets = np.union1d(scale * _NODES, scale * np.linspace(-4, 4, 17) * (-pole.real * loop.flight > 0.1))
    found = [crossing.current for crossing in crossings_among(part, pole.imag + offsets, 1 / highest)]
    return np.array(sorted(found)[:1])
