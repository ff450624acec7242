"""Single roots of the linear system, by Newton's method: a threshold, or the growth rate at a current."""

from math import nan
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sympim_mpi.lattice.excitation import Amplitudes
from sympim_mpi.studies.threshold.crossings import Crossing, strong_part
from sympim_mpi.studies.threshold.eigenvalues import large_eigenvalues
from sympim_mpi.studies.threshold.loop_gain import BreakupLoop, Part, Whole

FINAL_UNKNOWNS = 512
_MOST_ROUNDS = 40
# For a growth rate: the poles and the crossings from which to start, and the roots that are made exact.
_POLES_TRIED = 4
_CROSSINGS_TRIED = 3
_ROOTS_SETTLED = 3
_WEAK_SHARE = 0.05  # of what the beam does to a root, by which the weak resonances may move it
_SAME = 1e-3  # relative
_LARGEST_EXPONENT = 200.0  # of a delay's factor


class Root(NamedTuple):
    part: Part
    s: complex  # growth rate + i frequency
    current: float
    right: Amplitudes  # T right = 0
    left: Amplitudes  # left T = 0, scaled so that left T′ right = 1; so δs = −left δT right
    slope: complex  # ds/dI
    error: float  # Newton's last change of the current, relative


def settle(
    part: Part, s: complex, current: float, accuracy: float, *, on_axis: bool, start: Root | None = None
) -> Root | None:
    """The root near s: at that current, or `on_axis` at the current where it neither grows nor decays.

    `accuracy` is relative to the current. None if Newton's method finds no root.
    """
    loop = part.loop
    size = len(part.times)
    right, left = _carried(start, part) if start else [np.exp(1j * np.arange(size) ** 2.0)] * 2
    longest = loop.flight + loop.slot
    for _ in range(_MOST_ROUNDS):
        if abs(s.real) * longest > _LARGEST_EXPONENT:
            return None
        matrix, by_s, gain = part.linearise(s, current)
        factors = _factorise(matrix)
        for _ in range(3):  # inverse iteration
            right, left = lapack.zgetrs(*factors, by_s @ right)[0], lapack.zgetrs(*factors, left @ by_s, trans=1)[0]
            right, left = right / np.linalg.norm(right), left / np.linalg.norm(left)
        left = left / (left @ by_s @ right)
        shift = -complex(left @ matrix @ right)
        slope = complex(left @ gain @ right)
        if not np.isfinite(shift) or (on_axis and not slope.real):
            return None
        change = -(s + shift).real / slope.real if on_axis else 0.0
        shift += slope * change
        # Further than this, delays are far from linear; and the current must stay positive.
        share = 1 / max(1.0, abs(shift) * longest, 2 * abs(change) / current)
        s += share * shift
        current += share * change
        if abs(change) <= accuracy * current and abs(shift) <= (accuracy * abs(slope) * current + 1e-14 / loop.slot):
            return Root(part, s, current, right, left, slope, abs(change) / current)
    return None


def _factorise(matrix: Amplitudes) -> tuple[Amplitudes, Whole]:
    """The LU factors. On a root a pivot may vanish, and round-off then takes its place."""
    factors, pivots, _ = lapack.zgetrf(matrix)
    np.fill_diagonal(factors, np.where(factors.diagonal() == 0, 1e-17, factors.diagonal()))
    return factors, pivots


def _carried(root: Root, part: Part) -> list[Amplitudes]:
    """A root's vectors on another part. They keep Newton's method on that root where another is as near."""
    same = (part.resonances[:, None] == root.part.resonances) & (part.harmonics[:, None] == root.part.harmonics)
    return [(same @ vector.reshape(len(root.part.resonances), -1)).ravel() for vector in (root.right, root.left)]


def refine(root: Root, unknowns: int, accuracy: float, *, on_axis: bool) -> Root | None:
    """The same root with as many of the other resonances as there is room for."""
    loop = root.part.loop
    frequency = root.s.imag
    # The root's own harmonics, spread by the pattern, drive all resonances, however far those are from resonance.
    powers = np.abs(root.left * root.right).reshape(len(root.part.resonances), -1).sum(axis=1)
    by_harmonic = np.bincount(root.part.harmonics, powers, len(loop.pattern))
    spectrum = np.abs(np.fft.ifft(np.fft.fft(by_harmonic) * np.fft.fft(np.abs(loop.harmonics) ** 2)))
    resonances, harmonics, _ = loop.rank(frequency, frequency, max(2, unknowns // loop.passes), spectrum)
    pairs = np.unique([np.append(resonances, root.part.resonances), np.append(harmonics, root.part.harmonics)], axis=1)
    return settle(loop.part(*pairs), root.s, root.current, accuracy, on_axis=on_axis, start=root)


def _first_size(loop: BreakupLoop) -> int:
    """In resonances: enough for Newton's method to start near the crossing that the search has found."""
    return max(2, FINAL_UNKNOWNS // (2 * loop.passes)) if loop.passes > 1 else 0


def threshold_near(loop: BreakupLoop, crossing: Crossing, accuracy: float) -> list[Root]:
    """The root at a crossing, with the search's resonances and then with more, while it can be followed."""
    part = strong_part(loop, crossing.frequency, crossing.frequency, 1 / crossing.current, _first_size(loop))
    root = settle(part, 1j * crossing.frequency, crossing.current, accuracy, on_axis=True)
    roots = []
    for unknowns in (FINAL_UNKNOWNS // 2, FINAL_UNKNOWNS, 0):
        if root:
            roots.append(root)
            root = refine(root, unknowns, accuracy, on_axis=True) if unknowns else None
    return roots


def _starts(loop: BreakupLoop, crossings: list[Crossing], current: float) -> list[tuple[Part, complex]]:
    """Where to look for the rightmost root at that current: at the lowest crossings, and at the likeliest poles."""
    starts = [
        (strong_part(loop, frequency, frequency, 1 / current), 1j * frequency)
        for _, frequency in crossings[:_CROSSINGS_TRIED]
    ]
    upper = np.flatnonzero(loop.poles.imag > 0)
    slowest = upper[loop.poles.real[upper].argmax()]
    # The poles that the beam moves furthest to the right by themselves, and that it could with others' help.
    reaches = [loop.poles.real + current * pull for pull in (loop.pulls.real, np.abs(loop.pulls))]
    likeliest = np.concatenate([upper[np.argsort(-reach[upper], kind="stable")[:_POLES_TRIED]] for reach in reaches])
    # Equal cavities have equal poles, and one start finds the roots of them all.
    by_pole = {loop.poles[resonance]: resonance for resonance in np.append(likeliest, slowest)[::-1]}
    for pole, resonance in by_pole.items():
        turns, frequency = divmod(pole.imag, loop.alias)
        strong = strong_part(loop, frequency, frequency, 1 / current)
        pairs = np.append(strong.resonances, resonance), np.append(strong.harmonics, int(turns) % len(loop.pattern))
        rate = max(0.9 * pole.real, -2 / (loop.flight + loop.slot))
        starts.append((loop.part(*np.unique(pairs, axis=1)), complex(rate, frequency)))
    return starts


def growth_rate(loop: BreakupLoop, crossings: list[Crossing], accuracy: float, current: float) -> float:
    """Re s of the rightmost root near the lowest crossings and the likeliest poles; NaN if none is found."""
    starts = _starts(loop, crossings, current)
    guesses = [(part, _rightmost_near(part, s, current)) for part, s in starts]
    guesses.sort(key=lambda guess: -guess[1].real)
    roots: list[Root] = []
    for part, s in starts[:1] + guesses:
        best = max((root.s.real for root in roots), default=-np.inf)
        if len(roots) >= _ROOTS_SETTLED and s.real < best:
            break
        if root := settle(part, s, current, accuracy, on_axis=False):
            roots.append(root)
    roots.sort(key=lambda root: -root.s.real)
    rates = []
    for number, root in enumerate(roots[:_ROOTS_SETTLED]):
        doubt = _WEAK_SHARE * abs(root.slope) * current
        if roots[0].s.real - root.s.real > doubt or any(_is_same(root, other) for other in roots[:number]):
            continue
        is_known = doubt <= accuracy * abs(root.s.real)
        rates.append((root if is_known else refine(root, FINAL_UNKNOWNS, accuracy, on_axis=False) or root).s.real)
    return max(rates, default=nan)


def _is_same(root: Root, other: Root) -> bool:
    """Whether two starts have led to one root: at the same s, and with the same vector."""
    is_near = abs(root.s - other.s) <= _SAME * abs(root.slope) * root.current
    return is_near and bool(abs(np.vdot(_carried(other, root.part)[0], root.right)) > 1 - _SAME)


def _rightmost_near(part: Part, s: complex, current: float) -> complex:
    """The rightmost root of T(s) + δ T′(s) that is near enough to be trusted; or else the nearest."""
    matrix, by_s, _ = part.linearise(s, current)
    longest = part.loop.flight + part.loop.slot
    (inverses,) = large_eigenvalues(lapack.zgetrs(*_factorise(matrix), -by_s)[0][None], 3 * longest)
    near = 1 / inverses[np.abs(inverses) > 3 * longest]
    if len(near):
        # A root's second-order term is below |δ|² times the longest delay.
        return complex(s + near[(near.real - np.abs(near) ** 2 * longest).argmax()])
    inverse = inverses[np.abs(inverses).argmax()]
    return complex(s + np.exp(-1j * np.angle(inverse)) / max(abs(inverse), longest))
